import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { text } from 'node:stream/consumers';

/** Sends a request on a connection of its own, unless given an agent. A body that is no string goes as JSON. */
export function send(url: string, { method = 'POST', body = {} as unknown, agent = false as never } = {}) {
  const request = http.request(url, { method, agent, headers: { 'content-type': 'application/json' } });
  request.end(method === 'GET' ? undefined : typeof body === 'string' ? body : JSON.stringify(body));
  const answer = once(request, 'response').then(async ([response]) => {
    const content = await text(response);
    const isJson = content && /json/.test(response.headers['content-type']);
    return {
      status: response.statusCode,
      headers: response.headers,
      body: isJson ? JSON.parse(content) : content,
    };
  });
  const hangUp = () => {
    answer.catch(() => undefined);
    request.destroy();
  };
  return Object.assign(answer, { request, hangUp });
}

/** Writes `count` requests to one socket without waiting for an answer. */
export function pipeline(url: string, count: number) {
  const { hostname, port, pathname } = new URL(url);
  const socket = net.connect(Number(port), hostname);
  const head = `POST ${pathname} HTTP/1.1\r\nHost: spec\r\nContent-Type: application/json\r\n`;
  for (let id = 1; id <= count; id++) {
    const body = JSON.stringify({ id });
    const last = id === count ? 'Connection: close\r\n' : '';
    socket.write(`${head}${last}Content-Length: ${body.length}\r\n\r\n${body}`);
  }
  return socket;
}
