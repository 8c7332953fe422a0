// Usage: client.mjs ADDRESS [METHOD TARGET BODY_SIZE]...
import { once } from "node:events";
import { request } from "node:http";
import { text } from "node:stream/consumers";

const [address, ...words] = process.argv.slice(2);
while (words.length > 0) {
  const [method, path, size] = words.splice(0, 3);
  const options = { method, path, headers: { host: "orders" } };
  const sent = request(`http://${address}`, options);
  // Written before the end, a body is sent in chunks.
  if (size > 0) {
    sent.write(Buffer.alloc(Number(size)));
  }
  const [response] = await once(sent.end(), "response");
  console.log(response.statusCode, await text(response));
}
