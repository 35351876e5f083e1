"""Certificates, made as docs/deploy.md says."""

from release import run
from stack import ROOT


def certify(folder, name):
    """Runs the manual's commands for a private authority, for `name` and for localhost."""
    manual = (ROOT / "docs" / "deploy.md").read_text()
    (commands,) = [block for block in manual.split("```") if "openssl req" in block]
    commands = commands.removeprefix("sh").replace("llm.example.org", name)
    commands = commands.replace("permitted;", "permitted;DNS:localhost,permitted;")
    commands = commands.replace("subjectAltName=", "subjectAltName=DNS:localhost,")
    (folder / name).mkdir()
    run("sh", "-ec", commands, cwd=folder / name)
    return {file: folder / name / f"{file}.pem" for file in ("ca", "cert", "key")}
