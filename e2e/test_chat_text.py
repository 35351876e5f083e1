"""Markdown is rendered, and text stays text."""

from playwright.sync_api import expect
from stack import wait_for

CODE = "def add(a, b):\n    return a + b"

RICH = """# Title

3. three
4. ~~four~~

| Fruit | Price |
|---|--:|
| `fig` | 12 |

> See [the site](https://example.test/a?b=c).
"""

UNSAFE = """<script>alert(1)</script>

<style>body { display: none }</style> <iframe src="/healthz"></iframe>

[one](javascript:alert(1)) [two]( JaVaScRiPt:alert(1)) [three](&#106;avascript:alert(1))
[four](data:text/html,x) [five](//example.test) [six][ref] <javascript:alert(1)>

![picture](/icon.svg?leak)

[ref]: vbscript:x
"""


def test_lists_and_code_are_rendered_and_copied(chat):
    chat.ask("Make a list.")
    expect(chat.replies.get_by_role("listitem")).to_have_text(["red", "green", "blue"])
    expect(chat.replies.locator("strong")).to_have_text("red")

    chat.button("New chat").click()
    expect(chat.answers).to_have_count(0)
    chat.ask("Show me some code.")
    assert chat.replies.locator("pre").text_content() == CODE
    expect(chat.replies.locator(".keyword")).to_have_text(["def", "return"])
    for button, text in [
        ("Copy code", CODE),
        ("Copy reply", f"```python\n{CODE}\n```"),
        ("Copy message", "Show me some code."),
    ]:
        chat.button(button).click()
        wait_for(lambda text=text: chat.clipboard() == text, f"{button} to copy")


def test_tables_headings_and_links_are_rendered(chat):
    chat.plant("Hello", RICH)
    reply = chat.replies
    expect(reply.get_by_role("heading")).to_have_text("Title")
    expect(reply.locator("ol")).to_have_attribute("start", "3")
    expect(reply.get_by_role("columnheader")).to_have_text(["Fruit", "Price"])
    expect(reply.get_by_role("cell")).to_have_text(["fig", "12"])
    expect(reply.get_by_role("cell").last).to_have_css("text-align", "end")
    link = reply.locator("blockquote").get_by_role("link")
    expect(link).to_have_attribute("href", "https://example.test/a?b=c")
    expect(link).to_have_attribute("rel", "noopener noreferrer")


def test_html_and_images_from_the_model_stay_text(chat):
    chat.ask("Say some HTML.")
    expect(chat.replies).to_contain_text("<img src=x onerror=alert(1)>")
    expect(chat.replies).to_contain_text("Image not loaded: x (http://127.0.0.1:9/x.png)")
    expect(chat.thread.locator("img, a")).to_have_count(0)


def test_scripts_and_unsafe_links_are_dead_on_both_sides(chat):
    chat.plant(UNSAFE, UNSAFE)
    assert chat.messages.text_content() == UNSAFE
    expect(chat.replies).to_contain_text("<script>alert(1)</script>")
    expect(chat.replies).to_contain_text("one two three")
    expect(chat.thread.locator("a, img, script, style, iframe")).to_have_count(0)


def test_deep_nesting_does_not_break_the_page(chat):
    chat.plant("Hello", ">" * 20_000 + " bottom")
    expect(chat.replies).to_have_text("bottom")


def test_the_policy_stops_inline_scripts_and_other_origins(chat, stack):
    blocked = chat.page.evaluate(
        """async (other) => {
            const seen = [];
            const all = new Promise((done) => addEventListener("securitypolicyviolation", (event) =>
                seen.push(event.effectiveDirective) == 3 && done()));
            document.head.append(Object.assign(document.createElement("script"), {text: "1"}));
            new Image().src = other;
            fetch(other).catch(() => {});
            await all;
            return seen.sort();
        }""",
        f"{stack.dealer.origin}/healthz",
    )
    assert blocked == ["connect-src", "img-src", "script-src-elem"]
    chat.page.close()
    chat.problems.clear()
