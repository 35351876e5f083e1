//! The settings dialog. The agent keeps all but the theme, which belongs to this browser.

use leptos::prelude::*;

use super::dialog::Dialog;
use crate::app::App;
use crate::browser::Shelf;
use crate::protocol::{Command, Settings};

const THEME: &str = "theme";

pub fn restore_theme() {
    if let Some(root) = document().document_element() {
        root.set_class_name(&Shelf::Shared.get(THEME).unwrap_or_default());
    }
}

#[component]
pub fn SettingsDialog() -> impl IntoView {
    let app = App::get();
    let (now, model) = (app.settings.get_untracked(), untrack(|| app.model()));
    let field = |value: Option<String>| RwSignal::new(value.unwrap_or_default());
    let system = RwSignal::new(now.system);
    let temperature = field(now.temperature.map(|x| x.to_string()));
    let top_p = field(now.top_p.map(|x| x.to_string()));
    let length = field(now.max_tokens.map(|x| x.to_string()));
    let theme = field(Shelf::Shared.get(THEME));
    let save = move || {
        Shelf::Shared.set(THEME, &theme.read());
        restore_theme();
        Command::Configure(Settings {
            system: system.get(),
            temperature: temperature.read().parse().ok(),
            top_p: top_p.read().parse().ok(),
            max_tokens: length.read().parse::<f64>().ok().map(|tokens| tokens as usize),
        })
    };
    let reset = move |_| {
        for field in [system, temperature, top_p, length, theme] {
            field.set(String::new());
        }
    };
    let (usual_temperature, usual_top_p) = model.map(|x| (x.temperature, x.top_p)).unzip();
    let choice = move |value: &'static str, label: &'static str| {
        view! {
            <label><input type="radio" name=THEME value=value bind:group=theme />{label}</label>
        }
    };
    view! {
        <Dialog title="Settings" action="Save" command=save>
            <div class="setting wide">
                <label for="system">"System prompt"</label>
                <small id="system-help">
                    "Standing instructions, as private as your messages."
                </small>
                <textarea
                    id="system"
                    class="field"
                    rows="3"
                    aria-describedby="system-help"
                    placeholder="The model's own"
                    bind:value=system
                ></textarea>
            </div>
            <Slider
                id="temperature"
                label="Temperature"
                help="0 always picks the likeliest token."
                most=2.0
                usual=usual_temperature
                value=temperature
            />
            <Slider
                id="top-p"
                label="Top-p"
                help="Lower values leave out unlikely tokens."
                most=1.0
                usual=usual_top_p
                value=top_p
            />
            <div class="setting">
                <label for="length">"Reply length"</label>
                <small id="length-help">"The most tokens of one reply."</small>
                <input
                    id="length"
                    class="field"
                    type="number"
                    min="1"
                    max="1000000"
                    placeholder="No limit"
                    aria-describedby="length-help"
                    bind:value=length
                />
            </div>
            <div class="setting">
                <span id="theme-label">"Theme"</span>
                <div class="segments" role="radiogroup" aria-labelledby="theme-label">
                    {choice("", "System")}{choice("light", "Light")}{choice("dark", "Dark")}
                </div>
            </div>
            <button type="button" class="button reset" on:click=reset>"Reset"</button>
        </Dialog>
    }
}

/// A number from 0 to `most`. Left empty, it is the model's `usual` one.
#[component]
fn Slider(
    id: &'static str,
    label: &'static str,
    help: &'static str,
    most: f32,
    usual: Option<f32>,
    value: RwSignal<String>,
) -> impl IntoView {
    let placeholder = usual.map_or("Default".into(), |usual| usual.to_string());
    let position = move || value.read().parse().ok().or(usual).unwrap_or(0.0);
    // The slider is a second way to the same number, for pointers alone.
    view! {
        <div class="setting">
            <label for=id>{label}</label>
            <small id=format!("{id}-help")>{help}</small>
            <div class="pair">
                <input
                    type="range"
                    min="0"
                    max=most
                    step="0.05"
                    tabindex="-1"
                    aria-hidden="true"
                    prop:value=position
                    on:input=move |event| value.set(event_target_value(&event))
                />
                <input
                    id=id
                    class="field"
                    type="number"
                    min="0"
                    max=most
                    step="any"
                    placeholder=placeholder
                    aria-describedby=format!("{id}-help")
                    bind:value=value
                />
            </div>
        </div>
    }
}
