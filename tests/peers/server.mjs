// Describes each request back to its sender, on one line.
import { createHash } from "node:crypto";
import { createServer } from "node:http";

async function describe(request) {
  const digest = createHash("sha256");
  for await (const chunk of request) {
    digest.update(chunk);
  }
  const headers = [];
  for (let index = 0; index < request.rawHeaders.length; index += 2) {
    headers.push(request.rawHeaders.slice(index, index + 2));
  }
  const { method, url } = request;
  return JSON.stringify({ method, url, headers, body: digest.digest("hex") });
}

const server = createServer(async (request, response) => {
  if (request.url === "/refuse") {
    response.writeHead(401, { connection: "close" }).end("log in first");
    return;
  }
  if (request.url === "/cookies") {
    const cookie = (_, number) => `c${number}=a; Path=/elsewhere`;
    response.setHeader("set-cookie", Array.from({ length: 90 }, cookie));
  }
  response.statusCode = request.url === "/missing" ? 404 : 200;
  response.end(await describe(request));
});

server.listen(0, "127.0.0.1", () => {
  console.log(`serving address=127.0.0.1:${server.address().port}`);
});
