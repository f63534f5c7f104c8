// Makes one call through OpenAI's Node SDK, and prints the result or the SDK's error as JSON.
// Usage: node openai_calls.js CALL, with the fields of `CallParams` (sdk.py) as JSON on stdin.
import { json } from "node:stream/consumers";
import OpenAI, { OpenAIError } from "openai";

const { url, key, model, prompt, max_tokens, retries: maxRetries } = await json(process.stdin);
const client = new OpenAI({ baseURL: `${url}/v1`, apiKey: key, maxRetries, timeout: 120_000 });

const messages = [{ role: "user", content: prompt }];
const chatRequest = { model, messages, max_tokens, temperature: 0 };
const chatRequestWithUsage = { ...chatRequest, stream_options: { include_usage: true } };
const responsesRequest = { model, input: prompt, max_output_tokens: max_tokens, temperature: 0 };

function chatTokens(usage) {
  if (!usage) return null;
  const cached = usage.prompt_tokens_details?.cached_tokens ?? 0;
  return [usage.prompt_tokens, usage.completion_tokens, cached];
}

function chatResult({ choices, usage }) {
  return { text: choices[0].message.content, tokens: chatTokens(usage) };
}

async function readChat(request) {
  let text = "";
  let usage = null;
  for await (const chunk of await client.chat.completions.create({ ...request, stream: true })) {
    usage = chunk.usage ?? usage;
    // As in most programs, which would crash on a usage chunk that they had not asked for.
    if (chunk.choices.length || !request.stream_options) text += chunk.choices[0].delta.content ?? "";
  }
  return { text, tokens: chatTokens(usage) };
}

function responsesTokens({ usage }) {
  return [usage.input_tokens, usage.output_tokens, usage.input_tokens_details.cached_tokens];
}

function responsesResult(response) {
  return { text: response.output_text, tokens: responsesTokens(response) };
}

const calls = {
  async models() {
    const models = await Array.fromAsync(client.models.list());
    return { models: models.map(({ id }) => id) };
  },
  async embed() {
    const { data, usage } = await client.embeddings.create({ model, input: prompt });
    return { vector: data[0].embedding, tokens: [usage.prompt_tokens, 0, 0] };
  },
  chat: () => client.chat.completions.create(chatRequest).then(chatResult),
  chat_stream: () => readChat(chatRequestWithUsage),
  chat_stream_without_usage: () => readChat(chatRequest),
  chat_accumulator: () =>
    client.chat.completions.stream(chatRequestWithUsage).finalChatCompletion().then(chatResult),
  responses: () => client.responses.create(responsesRequest).then(responsesResult),
  async responses_stream() {
    const result = { text: "" };
    for await (const event of await client.responses.create({ ...responsesRequest, stream: true })) {
      if (event.type === "response.output_text.delta") result.text += event.delta;
      if (event.type === "response.completed") result.tokens = responsesTokens(event.response);
    }
    return result;
  },
  responses_accumulator: () =>
    client.responses.stream(responsesRequest).finalResponse().then(responsesResult),
};

try {
  console.log(JSON.stringify(await calls[process.argv[2]]()));
} catch (error) {
  if (!(error instanceof OpenAIError)) throw error;
  const { status = null, message } = error;
  console.log(JSON.stringify({ error: { kind: error.constructor.name, status, message } }));
}
