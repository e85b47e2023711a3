import type { IncomingMessage } from 'node:http';
import { Problem } from './problems';

const MAX_BYTES = 100 * 1024;

export async function readJson(request: IncomingMessage): Promise<unknown> {
  if (!/^application\/json\b/i.test(request.headers['content-type'] ?? '')) {
    throw new Problem(400, 'INVALID', 'The content type must be application/json.');
  }
  const chunks: Buffer[] = [];
  let size = 0;
  // Leaving the loop would destroy the socket, and the answer with it.
  for await (const chunk of request as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size <= MAX_BYTES) chunks.push(chunk);
  }
  if (size > MAX_BYTES) throw new Problem(413, 'INVALID', 'The body is too large.');
  try {
    return JSON.parse(Buffer.concat(chunks).toString());
  } catch {
    throw new Problem(400, 'INVALID', 'The body is not JSON.');
  }
}
