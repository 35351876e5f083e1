//! The rotary settings of `config.json`, in their old and new spellings.

use std::f32::consts::TAU;

use permllm_model::Shape;
use serde_json::Value;

use crate::Result;
use crate::rotary::{self, positive};
use crate::settings::Settings;

/// The frequency of each pair. Only a `partial` architecture can leave elements unturned.
pub fn frequencies(config: &Settings, shape: &Shape, partial: bool) -> Result<Vec<f32>> {
    config.forbid(&[("rope_interleaved", "another rotary pairing")])?;
    let section = config.section("rope_scaling")?.or(config.section("rope_parameters")?);
    let none = || Settings { origin: config.origin.clone(), values: Default::default() };
    let rope = section.unwrap_or_else(none);
    if let Some((key, _)) = rope.values.iter().find(|(_, value)| matches!(value, Value::Object(_)))
    {
        return rope.unsupported(key, "rotary settings for each type of layer");
    }
    rope.forbid(&[("mrope_section", "a multimodal rotary embedding")])?;

    // The section's values come first, then those beside it.
    let number = |key, default: f64| rope.or(key, config.or(key, default)?);
    let share = number("partial_rotary_factor", if partial { 0.5 } else { 1.0 })?;
    if !(share == 1.0 || (partial && (0.0..1.0).contains(&share))) {
        return config.unsupported("partial_rotary_factor", &format!("turning {share} of a head"));
    }
    let width = (shape.head_width as f64 * share) as usize;
    let frequencies = rotary::frequencies(number("rope_theta", 1e4)? as f32, width)?.into_iter();

    let factor = |key| positive(&format!("`{key}` in {}", rope.origin), rope.require(key)?);
    let key = if rope.value("rope_type").is_some() { "rope_type" } else { "type" };
    match rope.or(key, "default")? {
        "default" => Ok(frequencies.collect()),
        "linear" => factor("factor").map(|factor| frequencies.map(|f| f / factor).collect()),
        "llama3" => {
            const TRAINED: &str = "original_max_position_embeddings";
            let trained = config.or(TRAINED, rope.or(TRAINED, shape.context as f32)?)?;
            let (low, high) = (factor("low_freq_factor")?, factor("high_freq_factor")?);
            let scaling = Llama3 { factor: factor("factor")?, low, high, trained };
            Ok(frequencies.map(|frequency| scaling.apply(frequency)).collect())
        }
        other => rope.unsupported(key, &format!("the rotary type `{other}`")),
    }
}

/// Slows the pairs that made fewer than `low` turns over the context that the model was trained on,
/// keeps those that made more than `high`, and blends in between.
struct Llama3 {
    factor: f32,
    low: f32,
    high: f32,
    trained: f32,
}

impl Llama3 {
    fn apply(&self, frequency: f32) -> f32 {
        let turns = self.trained / (TAU / frequency);
        let kept = match turns {
            _ if turns <= self.low => 0.0,
            _ if turns >= self.high => 1.0,
            _ => (turns - self.low) / (self.high - self.low),
        };
        (1.0 - kept) * frequency / self.factor + kept * frequency
    }
}
