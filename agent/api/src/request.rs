//! Reads the body of a chat completion. Nothing that would change the reply is ever ignored.

use axum::body::Body;
use axum::http::StatusCode;
use futures_util::StreamExt;
use permllm_engine::{Message, Request, Role};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use crate::error::ApiError;

const BODY_LIMIT: usize = 2 << 20;
/// A larger body is still read this far and dropped: a client that is cut off while it sends
/// reports a broken connection, and never sees the reason.
const DRAIN_LIMIT: usize = 128 << 20;

/// Parameters that have no bearing on the reply. There is one model, whatever a client calls it.
const IGNORED: [&str; 10] = [
    "metadata",
    "model",
    "parallel_tool_calls",
    "prediction",
    "prompt_cache_key",
    "prompt_cache_retention",
    "safety_identifier",
    "service_tier",
    "store",
    "user",
];

/// What a client asks for.
pub(crate) struct Order {
    pub(crate) request: Request,
    pub(crate) stream: bool,
    pub(crate) stream_usage: bool,
    pub(crate) logprobs: bool,
}

impl Order {
    pub(crate) async fn read(body: Body) -> Result<Self, ApiError> {
        let (mut chunks, mut bytes, mut size) = (body.into_data_stream(), Vec::new(), 0);
        while size <= DRAIN_LIMIT
            && let Some(chunk) = chunks.next().await
        {
            let chunk = chunk.map_err(|_| not_json("it was cut short"))?;
            size += chunk.len();
            if size <= BODY_LIMIT {
                bytes.extend_from_slice(&chunk);
            }
        }
        if size > BODY_LIMIT {
            let message = format!("the request body is over the limit of {BODY_LIMIT} bytes");
            return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "request_too_large", message));
        }
        Self::parse(&bytes)
    }

    fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let body = body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(body);
        let mut fields = match serde_json::from_slice(body) {
            Ok(Value::Object(values)) => Fields { values, path: String::new() },
            Ok(_) => return Err(not_json("it is another kind of value")),
            Err(error) => return Err(not_json(&error.to_string())),
        };
        let request = fields.request()?;
        let stream = fields.flag("stream")?;
        let logprobs = fields.flag("logprobs")?;
        let options = fields.take("stream_options", "an object")?.unwrap_or_default();
        let stream_usage =
            Fields { values: options, path: "stream_options.".into() }.flag("include_usage")?;
        for (name, value) in &fields.values {
            check_neutral(name, value)?;
        }
        Ok(Self { request, stream, stream_usage, logprobs })
    }
}

fn not_json(reason: &str) -> ApiError {
    let message = format!("the request body is not a JSON object: {reason}");
    ApiError::new(StatusCode::BAD_REQUEST, "invalid_json", message)
}

/// Accepts a parameter that the agent lacks only where it asks for nothing.
fn check_neutral(name: &str, value: &Value) -> Result<(), ApiError> {
    let neutral = match name {
        _ if value.is_null() || IGNORED.contains(&name) => return Ok(()),
        "n" | "best_of" | "repetition_penalty" | "repeat_penalty" | "typical_p" => vec![json!(1)],
        "frequency_penalty" | "presence_penalty" | "top_logprobs" | "min_p" => vec![json!(0)],
        "logit_bias" => vec![json!({})],
        "tools" | "functions" => vec![json!([])],
        "tool_choice" | "function_call" => vec![json!("none"), json!("auto")],
        "response_format" => vec![json!({"type": "text"})],
        "modalities" => vec![json!(["text"])],
        "verbosity" => vec![json!("medium")],
        _ => {
            let name: String = name.chars().take(64).collect();
            return Err(ApiError::unsupported(&name, "leave it out"));
        }
    };
    let same =
        |other: &Value| other == value || (value.is_number() && other.as_f64() == value.as_f64());
    if neutral.iter().any(same) {
        return Ok(());
    }
    Err(ApiError::unsupported(name, &format!("leave it out, or set it to {}", neutral[0])))
}

/// The fields of a JSON object that have not been read yet. `null` counts as absent.
struct Fields {
    values: Map<String, Value>,
    /// What goes before a field's name in an error.
    path: String,
}

impl Fields {
    /// The object at `index` of the array called `array`.
    fn element(array: &str, index: usize, value: Value) -> Result<Self, ApiError> {
        match value {
            Value::Object(values) => Ok(Self { values, path: format!("{array}[{index}].") }),
            _ => Err(ApiError::invalid(&format!("{array}[{index}]"), "it must be an object")),
        }
    }

    fn request(&mut self) -> Result<Request, ApiError> {
        let messages: Vec<Value> = self.require("messages", "an array")?;
        let message = |(index, value)| Self::element("messages", index, value)?.message();
        let limits = [self.token_limit("max_tokens")?, self.token_limit("max_completion_tokens")?];
        // Some servers spell "every token" as −1.
        let top_k = self.take::<i64>("top_k", "an integer")?;
        let seed = self.take::<i128>("seed", "an integer")?;
        let stop = match self.values.get("stop") {
            Some(Value::String(_)) => vec![self.require("stop", "a string")?],
            _ => self.take("stop", "a string or an array of strings")?.unwrap_or_default(),
        };
        Ok(Request {
            messages: messages.into_iter().enumerate().map(message).collect::<Result<_, _>>()?,
            max_tokens: limits.into_iter().flatten().min(),
            temperature: self.number_up_to("temperature", 2.0)?,
            top_p: self.number_up_to("top_p", 1.0)?,
            top_k: top_k.map(|count| u32::try_from(count).unwrap_or(0)),
            seed: seed.map(|seed| seed as u64),
            stop,
        })
    }

    fn message(mut self) -> Result<Message, ApiError> {
        let role: Role = self.require("role", "system, developer, user or assistant")?;
        for name in ["tool_calls", "function_call", "audio"] {
            if self.values.get(name).is_some_and(|value| !value.is_null() && *value != json!([])) {
                return Err(ApiError::unsupported(&self.name(name), "messages hold only text"));
            }
        }
        let content = match self.values.remove("content") {
            Some(Value::String(text)) => text,
            Some(Value::Array(parts)) => {
                let text = |(at, part)| Self::element(&self.name("content"), at, part)?.text_part();
                parts.into_iter().enumerate().map(text).collect::<Result<_, _>>()?
            }
            None | Some(Value::Null) if role == Role::Assistant => String::new(),
            _ => return Err(self.expected("content", "a string or an array of text parts")),
        };
        Ok(Message { role, content })
    }

    fn text_part(mut self) -> Result<String, ApiError> {
        if self.require::<String>("type", "a string")? != "text" {
            return Err(ApiError::unsupported(&self.name("type"), "a part can only be `text`"));
        }
        self.require("text", "a string")
    }

    fn token_limit(&mut self, name: &str) -> Result<Option<usize>, ApiError> {
        let limit = self.take::<std::num::NonZeroUsize>(name, "an integer of 1 or more")?;
        Ok(limit.map(usize::from))
    }

    fn number_up_to(&mut self, name: &str, most: f32) -> Result<Option<f32>, ApiError> {
        let expected = format!("a number from 0 to {most}");
        match self.take(name, &expected)? {
            Some(number) if !(0.0..=most).contains(&number) => Err(self.expected(name, &expected)),
            number => Ok(number),
        }
    }

    fn flag(&mut self, name: &str) -> Result<bool, ApiError> {
        Ok(self.take(name, "true or false")?.unwrap_or(false))
    }

    fn require<T: DeserializeOwned>(&mut self, name: &str, expected: &str) -> Result<T, ApiError> {
        self.take(name, expected)?.ok_or_else(|| self.expected(name, expected))
    }

    /// Serde's own errors quote the value, which may be a prompt: `expected` stands in for them.
    fn take<T: DeserializeOwned>(
        &mut self,
        name: &str,
        expected: &str,
    ) -> Result<Option<T>, ApiError> {
        let value = self.values.remove(name).unwrap_or_default();
        serde_json::from_value(value).map_err(|_| self.expected(name, expected))
    }

    fn expected(&self, name: &str, expected: &str) -> ApiError {
        ApiError::invalid(&self.name(name), &format!("it must be {expected}"))
    }

    fn name(&self, name: &str) -> String {
        format!("{}{name}", self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(extra: Value) -> Result<Order, ApiError> {
        let mut body = json!({"messages": [{"role": "user", "content": "Hi"}]});
        for (name, value) in extra.as_object().unwrap() {
            body[name] = value.clone();
        }
        Order::parse(body.to_string().as_bytes())
    }

    #[test]
    fn every_supported_parameter_reaches_the_engine() {
        let parts = json!([{"type": "text", "text": "a"}, {"type": "text", "text": "b"}]);
        let order = parse(json!({
            "messages": [{"role": "developer", "content": parts}, {"role": "assistant"}],
            "max_tokens": 9, "max_completion_tokens": 7, "temperature": 0.5, "top_p": 1,
            "top_k": -1, "seed": -1, "stop": "x", "logprobs": true,
            "stream": true, "stream_options": {"include_usage": true},
        }));
        let Order { request, stream, stream_usage, logprobs } = order.unwrap();
        let messages = [Message::new(Role::System, "ab"), Message::new(Role::Assistant, "")];
        assert_eq!(request.messages, messages);
        assert_eq!((request.temperature, request.top_p), (Some(0.5), Some(1.0)));
        assert_eq!((request.max_tokens, request.top_k), (Some(7), Some(0)));
        assert_eq!((request.seed, request.stop), (Some(u64::MAX), vec!["x".to_owned()]));
        assert!(stream && stream_usage && logprobs);
    }

    #[test]
    fn parameters_that_ask_for_nothing_are_accepted() {
        let neutral = json!({
            "n": 1, "frequency_penalty": 0.0, "presence_penalty": 0, "top_logprobs": 0,
            "repetition_penalty": 1.0, "logit_bias": {}, "tools": [], "tool_choice": "auto",
            "response_format": {"type": "text"}, "user": "u", "audio": null, "stop": null,
        });
        assert_eq!(parse(neutral).err().map(|error| error.body()), None);
    }

    #[test]
    fn a_refusal_names_the_parameter_and_quotes_no_value() {
        let message = |message: Value| json!({"messages": [message]});
        let image = json!([{"type": "image_url", "image_url": {"url": "secret"}}]);
        for (extra, parameter) in [
            (json!({"n": 2}), "n"),
            (json!({"presence_penalty": -0.5}), "presence_penalty"),
            (json!({"logit_bias": {"5": 1}}), "logit_bias"),
            (json!({"grammar": "secret"}), "grammar"),
            (json!({"temperature": 2.5}), "temperature"),
            (json!({"top_p": "secret"}), "top_p"),
            (json!({"max_completion_tokens": 0}), "max_completion_tokens"),
            (json!({"max_tokens": -1}), "max_tokens"),
            (json!({"seed": 0.5}), "seed"),
            (json!({"stop": [1]}), "stop"),
            (json!({"stream_options": {"include_usage": 1}}), "stream_options.include_usage"),
            (json!({"messages": "secret"}), "messages"),
            (json!({"messages": null}), "messages"),
            (message(json!("secret")), "messages[0]"),
            (message(json!({"role": "tool", "content": "secret"})), "messages[0].role"),
            (message(json!({"role": "user"})), "messages[0].content"),
            (message(json!({"role": "user", "content": image})), "messages[0].content[0].type"),
            (message(json!({"role": "assistant", "tool_calls": [{}]})), "messages[0].tool_calls"),
        ] {
            let error = parse(extra).err().expect(parameter);
            assert_eq!(error.status, StatusCode::BAD_REQUEST);
            assert_eq!(error.body()["error"]["param"], parameter);
            assert!(!error.body().to_string().contains("secret"));
        }
    }
}
