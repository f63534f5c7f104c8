// Makes one `keys.verify` call through Unkey's v1 SDK, and prints what the SDK returns as JSON.
// Usage: node unkey_verify.js, with `baseUrl`, `rootKey` and `request` as JSON on stdin.
import { json } from "node:stream/consumers";
import { Unkey } from "@unkey/api";

const { baseUrl, rootKey, request } = await json(process.stdin);
// Without a `baseUrl` the SDK calls Unkey's own host, as its top-level `verifyKey` always does.
if (new URL(baseUrl).hostname !== "127.0.0.1") throw new Error(`${baseUrl} is not on loopback`);

const unkey = new Unkey({ rootKey, baseUrl, disableTelemetry: true });
console.log(JSON.stringify(await unkey.keys.verify(request)));
