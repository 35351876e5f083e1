//! `POST /v1/chat/completions`, plain and streamed.
//!
//! The handler, and then the response's stream, own the [`Generation`]. When a client disconnects
//! the server drops them, and that stops the work.

use std::convert::Infallible;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, stream};
use permllm_engine::{Engine, Error, Event, Finish, Generation, Status, Token};
use serde_json::{Value, json};

use crate::error::ApiError;
use crate::request::Order;
use crate::unix_time;

pub(crate) async fn create(State(engine): State<Engine>, body: Body) -> Result<Response, ApiError> {
    let Order { request, stream, stream_usage, logprobs } = Order::read(body).await?;
    let mut reply = Reply { generation: engine.generate(request), usage: Usage::default() };
    // The status line waits for the first token, so that it can tell of any failure before then.
    let first = reply.next().await?;
    let model = match &*engine.status().borrow() {
        Status::Ready(model) => model.name.clone(),
        _ => String::new(),
    };
    let id = format!("chatcmpl-{:032x}", rand::random::<u128>());
    let completion = Completion { id, created: unix_time(), model, logprobs, stream_usage };
    Ok(if stream {
        let events = completion.streamed(first, reply);
        let events = events.map(|data| Ok::<_, Infallible>(sse::Event::default().data(data)));
        Sse::new(events).keep_alive(KeepAlive::default()).into_response()
    } else {
        Json(completion.whole(first, reply).await?).into_response()
    })
}

/// A generation, reduced to what this API tells of.
struct Reply {
    generation: Generation,
    usage: Usage,
}

enum Step {
    Token(Token),
    End(Finish),
}

#[derive(Default)]
struct Usage {
    prompt: usize,
    cached: usize,
    completion: usize,
}

impl Reply {
    async fn next(&mut self) -> Result<Step, ApiError> {
        loop {
            match self.generation.next().await {
                Some(Event::Prompt { tokens, cached }) => {
                    self.usage = Usage { prompt: tokens.len(), cached, completion: 0 };
                }
                Some(Event::Token(token)) => {
                    self.usage.completion += 1;
                    return Ok(Step::Token(token));
                }
                Some(Event::Finished(finish)) => return Ok(Step::End(finish)),
                Some(Event::Failed(error)) => return Err(error.into()),
                Some(_) => {}
                None => return Err(Error::Internal("its engine has ended").into()),
            }
        }
    }

    fn usage(&self) -> Value {
        let Usage { prompt, cached, completion } = self.usage;
        json!({
            "prompt_tokens": prompt,
            "completion_tokens": completion,
            "total_tokens": prompt + completion,
            "prompt_tokens_details": {"cached_tokens": cached},
        })
    }
}

/// How one reply is written.
struct Completion {
    id: String,
    created: u64,
    model: String,
    logprobs: bool,
    stream_usage: bool,
}

impl Completion {
    async fn whole(self, mut step: Step, mut reply: Reply) -> Result<Value, ApiError> {
        let mut tokens = Vec::new();
        let finish = loop {
            match step {
                Step::Token(token) => tokens.push(token),
                Step::End(finish) => break finish,
            }
            step = reply.next().await?;
        };
        let choice = json!({
            "index": 0,
            "message": {"role": "assistant", "content": finish.text, "refusal": null},
            "logprobs": self.logprobs(&tokens),
            "finish_reason": finish.reason,
        });
        Ok(self.object("chat.completion", &[choice], Some(reply.usage())))
    }

    /// The data of each server-sent event.
    fn streamed(self, first: Step, reply: Reply) -> impl Stream<Item = String> {
        let opening = self.delta(json!({"role": "assistant", "content": ""}), Value::Null, None);
        let rest = stream::unfold(Some((self, Some(first), reply)), async |state| {
            let (completion, first, mut reply) = state?;
            let step = match first {
                Some(step) => Ok(step),
                None => reply.next().await,
            };
            Some(match step {
                Ok(Step::Token(token)) => {
                    (completion.token(token), Some((completion, None, reply)))
                }
                Ok(Step::End(finish)) => (completion.closing(&finish, reply.usage()), None),
                // No `[DONE]` follows: a client must not take this reply for a whole one.
                Err(error) => (vec![error.body().to_string()], None),
            })
        });
        stream::iter([opening]).chain(rest.flat_map(stream::iter))
    }

    fn token(&self, token: Token) -> Vec<String> {
        if token.text.is_empty() && !self.logprobs {
            return Vec::new();
        }
        vec![self.delta(json!({"content": token.text}), self.logprobs(&[token]), None)]
    }

    fn closing(&self, finish: &Finish, usage: Value) -> Vec<String> {
        let mut events = Vec::new();
        if !finish.rest.is_empty() {
            events.push(self.delta(json!({"content": finish.rest}), Value::Null, None));
        }
        events.push(self.delta(json!({}), Value::Null, Some(finish)));
        if self.stream_usage {
            events.push(self.chunk(&[], usage));
        }
        events.push("[DONE]".into());
        events
    }

    fn delta(&self, delta: Value, logprobs: Value, finish: Option<&Finish>) -> String {
        let reason = finish.map(|finish| finish.reason);
        let choice =
            json!({"index": 0, "delta": delta, "logprobs": logprobs, "finish_reason": reason});
        self.chunk(&[choice], Value::Null)
    }

    fn chunk(&self, choices: &[Value], usage: Value) -> String {
        self.object("chat.completion.chunk", choices, self.stream_usage.then_some(usage))
            .to_string()
    }

    fn object(&self, kind: &str, choices: &[Value], usage: Option<Value>) -> Value {
        let Self { id, created, model, .. } = self;
        let mut object = json!({
            "id": id, "object": kind, "created": created, "model": model, "choices": choices,
        });
        if let Some(usage) = usage {
            object["usage"] = usage;
        }
        object
    }

    fn logprobs(&self, tokens: &[Token]) -> Value {
        let entry = |Token { bytes, logprob, .. }: &Token| {
            let token = String::from_utf8_lossy(bytes);
            json!({"token": token, "logprob": logprob, "bytes": bytes, "top_logprobs": []})
        };
        if !self.logprobs {
            return Value::Null;
        }
        json!({"content": tokens.iter().map(entry).collect::<Vec<_>>(), "refusal": null})
    }
}
