//! Python's pickle, read as data.
//!
//! A pickle is a program for a stack machine that can call any function. This machine calls none:
//! it writes each call down, and refuses a function that a saved state dictionary does not name.

use std::collections::HashMap;

use crate::{Context, Result};

/// A value. Containers live in the [`Pickle`], so that no nesting can overflow the stack.
#[derive(Clone, Copy, PartialEq)]
pub enum Value<'a> {
    Integer(i64),
    Text(&'a str),
    /// A function or a class, without its module.
    Name(&'a str),
    /// A tuple, a list, or a dictionary's keys and values in turn.
    Items(Container),
    /// A call that was not made: the function's name and its arguments.
    Call(&'a str, Container),
    /// The description of something that is stored outside the pickle.
    Outside(Container),
    /// `None`, or a value that says nothing about a tensor.
    Other,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Container(usize);

/// Reads pickles that follow one another.
#[derive(Default)]
pub struct Pickle<'a> {
    rest: &'a [u8],
    containers: Vec<Vec<Value<'a>>>,
    stack: Vec<Value<'a>>,
    marks: Vec<usize>,
    memo: HashMap<u64, Value<'a>>,
}

/// Bounds memory. A tensor takes about 30 instructions, and the largest model has 8,000 tensors.
const MOST_INSTRUCTIONS: usize = 1 << 21;

const MALFORMED: &str = "its pickle is malformed";

impl<'a> Pickle<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, ..Self::default() }
    }

    /// The number of bytes after the last pickle that was read.
    pub fn unread(&self) -> usize {
        self.rest.len()
    }

    pub fn items(&self, container: Container) -> &[Value<'a>] {
        &self.containers[container.0]
    }

    /// Reads the next pickle.
    pub fn load(&mut self) -> Result<Value<'a>> {
        self.memo.clear();
        for _ in 0..MOST_INSTRUCTIONS {
            match self.take(1)?[0] {
                b'.' => return self.pop(),
                opcode => self.step(opcode)?,
            }
        }
        refuse!("its pickle is too long to be a model's")
    }

    /// One instruction. The comments give Python's names for them.
    fn step(&mut self, opcode: u8) -> Result<()> {
        let value = match opcode {
            0x80 => return self.take(1).map(drop), // PROTO
            0x95 => return self.take(8).map(drop), // FRAME
            b'(' => {
                // MARK
                self.marks.push(self.stack.len());
                return Ok(());
            }
            b'b' => return self.pop().map(drop), // BUILD sets attributes, which hold no weights.
            b'N' | 0x88 | 0x89 => Value::Other,  // NONE, NEWTRUE, NEWFALSE
            b'G' => self.take(8).map(|_| Value::Other)?, // BINFLOAT
            b'K' => Value::Integer(self.unsigned(1)? as i64), // BININT1
            b'M' => Value::Integer(self.unsigned(2)? as i64), // BININT2
            b'J' => self.signed(4)?,             // BININT
            0x8A => self.unsigned(1).and_then(|length| self.signed(length))?, // LONG1
            b'X' => self.text(4)?,               // BINUNICODE
            0x8C => self.text(1)?,               // SHORT_BINUNICODE
            b')' | b']' | b'}' => self.container(Vec::new()), // EMPTY_TUPLE, _LIST, _DICT
            0x85..=0x87 => self.top(usize::from(opcode - 0x84)).map(|top| self.container(top))?,
            b't' => self.marked().map(|items| self.container(items))?, // TUPLE
            b'a' => self.top(1).and_then(|items| self.extend(items))?, // APPEND
            b's' => self.top(2).and_then(|items| self.extend(items))?, // SETITEM
            b'e' | b'u' => self.marked().and_then(|items| self.extend(items))?, // APPENDS, SETITEMS
            b'q' => self.unsigned(1).and_then(|key| self.remember(key))?, // BINPUT
            b'r' => self.unsigned(4).and_then(|key| self.remember(key))?, // LONG_BINPUT
            0x94 => self.remember(self.memo.len() as u64)?,            // MEMOIZE
            b'h' => self.recall(1)?,                                   // BINGET
            b'j' => self.recall(4)?,                                   // LONG_BINGET
            b'c' => name(self.line()?, self.line()?)?,                 // GLOBAL
            0x93 => match self.top(2)?[..] {
                // STACK_GLOBAL
                [Value::Text(module), Value::Text(member)] => name(module, member)?,
                _ => refuse!("{MALFORMED}"),
            },
            b'R' => match self.top(2)?[..] {
                // REDUCE
                [Value::Name("OrderedDict"), _] => self.container(Vec::new()),
                [Value::Name(function), Value::Items(arguments)] => {
                    Value::Call(function, arguments)
                }
                _ => refuse!("{MALFORMED}"),
            },
            b'Q' => match self.pop()? {
                // BINPERSID
                Value::Items(description) => Value::Outside(description),
                _ => refuse!("{MALFORMED}"),
            },
            _ => refuse!("its pickle has instruction {opcode:#04x}, which weights do not need"),
        };
        self.stack.push(value);
        Ok(())
    }

    fn container(&mut self, items: Vec<Value<'a>>) -> Value<'a> {
        self.containers.push(items);
        Value::Items(Container(self.containers.len() - 1))
    }

    fn extend(&mut self, items: Vec<Value<'a>>) -> Result<Value<'a>> {
        let Value::Items(container) = self.pop()? else { refuse!("{MALFORMED}") };
        self.containers[container.0].extend(items);
        Ok(Value::Items(container))
    }

    fn remember(&mut self, key: u64) -> Result<Value<'a>> {
        let value = self.pop()?;
        self.memo.insert(key, value);
        Ok(value)
    }

    fn recall(&mut self, width: u64) -> Result<Value<'a>> {
        let key = self.unsigned(width)?;
        self.memo.get(&key).copied().context(MALFORMED)
    }

    fn pop(&mut self) -> Result<Value<'a>> {
        self.stack.pop().context(MALFORMED)
    }

    fn top(&mut self, count: usize) -> Result<Vec<Value<'a>>> {
        let first = self.stack.len().checked_sub(count).context(MALFORMED)?;
        Ok(self.stack.split_off(first))
    }

    fn marked(&mut self) -> Result<Vec<Value<'a>>> {
        let count = self.marks.pop().and_then(|mark| self.stack.len().checked_sub(mark));
        self.top(count.context(MALFORMED)?)
    }

    fn text(&mut self, width: u64) -> Result<Value<'a>> {
        let length = self.unsigned(width)?;
        str::from_utf8(self.take(length)?).map(Value::Text).context(MALFORMED)
    }

    fn line(&mut self) -> Result<&'a str> {
        let end = self.rest.iter().take(256).position(|&byte| byte == b'\n').context(MALFORMED)?;
        str::from_utf8(&self.take(end as u64 + 1)?[..end]).context(MALFORMED)
    }

    fn signed(&mut self, width: u64) -> Result<Value<'a>> {
        if !(1..=8).contains(&width) {
            return self.take(width).map(|_| Value::Other);
        }
        let spare = 64 - 8 * width;
        Ok(Value::Integer((self.unsigned(width)? << spare).cast_signed() >> spare))
    }

    fn unsigned(&mut self, width: u64) -> Result<u64> {
        Ok(self.take(width)?.iter().rev().fold(0, |sum, &byte| (sum << 8) | u64::from(byte)))
    }

    fn take(&mut self, length: u64) -> Result<&'a [u8]> {
        self.rest.split_off(..length as usize).context("its pickle is truncated")
    }
}

fn name<'a>(module: &str, member: &'a str) -> Result<Value<'a>> {
    match (module, member) {
        ("collections", "OrderedDict")
        | ("torch._utils", "_rebuild_tensor_v2" | "_rebuild_parameter") => Ok(Value::Name(member)),
        ("torch", _) if member.ends_with("Storage") => Ok(Value::Name(member)),
        _ => refuse!(
            "its pickle asks to run {}.{}, and only plain tensors are read",
            module.escape_debug(),
            member.escape_debug()
        ),
    }
}
