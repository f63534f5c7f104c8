//! Takes what a provider says, in whatever order and with whatever gaps, and gives a client's writer
//! well-formed events: one piece at a time, distinct ids, and one ending.

use std::collections::{HashSet, VecDeque};
use std::mem;

use super::{
    DecodeError, Event, FinishReason, Kind, Piece, ReasoningSignature, Response, ToolCall,
    ToolNames, Writer,
};
use crate::json::{Text, Value};
use crate::protocols::{Dialect, Usage};
use crate::types::ApiError;

/// What a piece is taken to weigh, beside its text.
const PIECE_BYTES: usize = 256;

/// Reads answers in a provider's dialect.
pub trait Reader: Send {
    /// `name` is empty where events have none.
    fn event(
        &mut self,
        name: &str,
        data: Value<'_>,
        sink: &mut ResponseBuilder,
    ) -> Result<(), DecodeError>;

    fn whole(&mut self, answer: Value<'_>, sink: &mut ResponseBuilder) -> Result<(), DecodeError>;
}

pub struct ResponseBuilder {
    client: Dialect,
    writer: Box<dyn Writer>,
    streams: bool,
    names: ToolNames,
    answer: Response,
    pub out: String,
    pub has_started: bool,
    is_open: bool,
    /// The provider's number for the open piece, if that is a call.
    open_call: Option<u64>,
    /// What came while a call's arguments were still incomplete.
    waiting_calls: VecDeque<WaitingCall>,
    waiting_text: Text<'static>,
    ids: HashSet<String>,
    /// The provider's latest word on it. It is passed on only at the end.
    pub finish: Option<FinishReason>,
    /// The provider has sent its last event.
    pub is_done: bool,
    /// The deltas, and their bytes, since usage was last reported.
    pub unreported: (u64, usize),
    pub kept_bytes: usize,
}

struct WaitingCall {
    key: u64,
    id: String,
    name: String,
    seal: Option<ReasoningSignature>,
    arguments: Text<'static>,
    has_ended: bool,
}

impl ResponseBuilder {
    pub fn new(
        client: Dialect,
        writer: Box<dyn Writer>,
        streams: bool,
        model: String,
        names: ToolNames,
    ) -> Self {
        Self {
            client,
            writer,
            streams,
            names,
            answer: Response {
                id: hex::encode(rand::random::<[u8; 12]>()),
                created: jiff::Timestamp::now().as_second().unsigned_abs(),
                model,
                ..Response::default()
            },
            out: String::new(),
            has_started: false,
            is_open: false,
            open_call: None,
            waiting_calls: VecDeque::new(),
            waiting_text: Text::default(),
            ids: HashSet::new(),
            finish: None,
            is_done: false,
            unreported: (0, 0),
            kept_bytes: 0,
        }
    }

    pub fn usage(&self) -> Option<Usage> {
        self.answer.usage
    }

    pub fn has_output(&self) -> bool {
        !self.answer.pieces.is_empty()
    }

    /// The latest count stands, and is never added to an earlier one.
    pub fn report(&mut self, usage: Option<Usage>) {
        if usage.is_some() && usage != self.answer.usage {
            (self.answer.usage, self.unreported) = (usage, (0, 0));
        }
    }

    pub fn start(&mut self) {
        if !mem::replace(&mut self.has_started, true) {
            self.emit(Event::Start);
        }
    }

    pub fn text(&mut self, text: Text<'_>) {
        if !text.is_empty() && self.is_in_incomplete_call() {
            self.kept_bytes += text.as_escaped().len();
            return self.waiting_text.push(&text);
        }
        self.say(Kind::Text, &text);
    }

    pub fn refusal(&mut self, text: Text<'_>) {
        self.say(Kind::Refusal, &text);
    }

    pub fn reasoning(&mut self, text: Text<'_>) {
        if !text.is_empty() && !self.is_in_incomplete_call() {
            self.say(Kind::Reasoning, &text);
        }
    }

    pub fn is_reasoning(&self) -> bool {
        self.open_piece()
            .is_some_and(|piece| piece.kind == Kind::Reasoning)
    }

    /// Ends the reasoning that is under way, or else stands by itself.
    pub fn seal(&mut self, seal: ReasoningSignature) {
        let follows_text = self
            .open_piece()
            .is_some_and(|piece| piece.kind == Kind::Text);
        // Anthropic's clients take the last block for the answer. No provider insists on this one.
        if !(follows_text
            && self.client == Dialect::Messages
            && matches!(
                seal,
                ReasoningSignature::Gemini(_) | ReasoningSignature::ChatDetails(_)
            ))
        {
            self.seal_reasoning(seal);
        }
    }

    /// `key` is the provider's number for it. `seal` is a signature on the call itself.
    pub fn call(&mut self, key: u64, id: &str, name: &str, seal: Option<ReasoningSignature>) {
        self.kept_bytes += PIECE_BYTES + id.len() + name.len();
        self.waiting_calls.push_back(WaitingCall {
            key,
            id: id.to_owned(),
            name: name.to_owned(),
            seal,
            arguments: Text::default(),
            has_ended: false,
        });
        self.open_waiting_calls(false);
    }

    /// Those of an unknown `key` are a hosted tool's, and are left out.
    pub fn arguments(&mut self, key: u64, text: Text<'_>) {
        if let Some(waiting) = self.waiting_calls.iter_mut().rfind(|it| it.key == key) {
            self.kept_bytes += text.as_escaped().len();
            waiting.arguments.push(&text);
        } else if self.open_call == Some(key) {
            self.delta(&text);
        }
    }

    pub fn end_call(&mut self, key: u64) {
        if let Some(waiting) = self.waiting_calls.iter_mut().rfind(|it| it.key == key) {
            waiting.has_ended = true;
        } else if self.open_call == Some(key) {
            self.close();
            self.open_waiting_calls(false);
        }
    }

    /// `arguments` is an object, or JSON in a string.
    pub fn whole_call(
        &mut self,
        id: &str,
        name: &str,
        arguments: Option<Value<'_>>,
        seal: Option<ReasoningSignature>,
    ) {
        self.call(u64::MAX, id, name, seal);
        self.arguments(u64::MAX, Self::encoded(arguments));
        self.end_call(u64::MAX);
    }

    pub fn encoded(arguments: Option<Value<'_>>) -> Text<'_> {
        arguments.map_or(Text::default(), |it| {
            it.as_text().unwrap_or_else(|| Text::of(it.as_json()))
        })
    }

    /// Writes the ending, or for a client that does not stream, the whole answer.
    pub fn end(&mut self) -> Result<(), DecodeError> {
        self.start();
        self.open_waiting_calls(true);
        self.close();
        let text = mem::take(&mut self.waiting_text);
        self.say(Kind::Text, &text);
        self.close();
        let last_call = self
            .answer
            .pieces
            .iter()
            .rfind(|it| matches!(it.kind, Kind::Call(_)));
        let finish = match (self.finish.unwrap_or(FinishReason::Stop), last_call) {
            (FinishReason::Length, Some(call)) if call.arguments().is_none() => {
                FinishReason::Length
            }
            (_, Some(_)) => FinishReason::ToolCalls,
            (FinishReason::ToolCalls, None) => FinishReason::Stop,
            (finish, None) => finish,
        };
        match self.streams {
            true => self.emit(Event::End(finish)),
            false => self
                .writer
                .whole(&self.answer, finish)?
                .write(&mut self.out),
        }
        Ok(())
    }

    pub fn fail(&mut self, error: &ApiError) {
        self.emit(Event::Fail(error));
    }

    fn say(&mut self, kind: Kind, text: &Text<'_>) {
        if text.is_empty() {
            return;
        }
        if self.open_piece().is_none_or(|piece| piece.kind != kind) {
            self.open(kind, None);
        }
        self.delta(text);
    }

    fn seal_reasoning(&mut self, seal: ReasoningSignature) {
        self.kept_bytes += seal.to_token().len();
        let can_join = self.is_reasoning() && !matches!(seal, ReasoningSignature::Redacted(_));
        match self.answer.pieces.last_mut().filter(|_| can_join) {
            Some(piece) => piece.seal = Some(seal),
            None => self.open(Kind::Reasoning, Some(seal)),
        }
        self.close();
    }

    /// Some providers send the pieces of parallel calls in turns, which clients' dialects can't.
    fn open_waiting_calls(&mut self, is_ending: bool) {
        while !self.waiting_calls.is_empty() && (is_ending || !self.is_in_incomplete_call()) {
            let Some(mut call) = self.waiting_calls.pop_front() else {
                return;
            };
            if let Some(seal) = call.seal {
                self.seal_reasoning(seal);
            }
            let number = self.ids.len();
            if call.id.is_empty() || self.ids.contains(&call.id) {
                call.id = format!("call_{}{number}", self.answer.id);
            }
            self.ids.insert(call.id.clone());
            let (id, tool) = (call.id, self.names.for_the_client(&call.name));
            self.open(Kind::Call(ToolCall { id, tool, number }), None);
            self.open_call = Some(call.key);
            self.delta(&call.arguments);
            if call.has_ended {
                self.close();
            }
        }
    }

    fn is_in_incomplete_call(&self) -> bool {
        self.open_call.is_some()
            && self
                .open_piece()
                .is_some_and(|call| call.arguments().is_none())
    }

    fn open_piece(&self) -> Option<&Piece> {
        self.answer.pieces.last().filter(|_| self.is_open)
    }

    fn open(&mut self, kind: Kind, seal: Option<ReasoningSignature>) {
        self.start();
        self.close();
        let text = Text::default();
        self.answer.pieces.push(Piece { kind, text, seal });
        (self.is_open, self.kept_bytes) = (true, self.kept_bytes + PIECE_BYTES);
        self.emit(Event::Open);
    }

    fn delta(&mut self, text: &Text<'_>) {
        let (bytes, repeats_all) = (
            text.as_escaped().len(),
            !self.streams || self.client == Dialect::Responses,
        );
        let Some(piece) = self.answer.pieces.last_mut().filter(|_| bytes > 0) else {
            return;
        };
        if repeats_all || piece.kind != Kind::Text {
            piece.text.push(text);
            self.kept_bytes += bytes;
        }
        self.unreported = (self.unreported.0 + 1, self.unreported.1 + bytes);
        self.emit(Event::Delta(text));
    }

    fn close(&mut self) {
        let has_no_arguments = self.open_piece().is_some_and(|piece| piece.text.is_blank());
        if self.open_call.take().is_some() && has_no_arguments {
            let unreported = self.unreported;
            self.delta(&Text::of("{}"));
            self.unreported = unreported;
        }
        if mem::take(&mut self.is_open) {
            self.emit(Event::Close);
        }
    }

    fn emit(&mut self, event: Event<'_>) {
        if self.streams {
            self.writer.event(event, &self.answer, &mut self.out);
        }
    }
}
