import { serverUrl } from './server';
import { dial, listen } from './relay';

/** Takes one of a client's messages, and gives those to pass on now. */
type Rewrite = (type: string, message: Buffer) => Buffer[];

/** A proxy in front of PostgreSQL that plays one habit of a pooler. `habit` is called for each client. */
export async function startPooler(habit: () => Rewrite) {
  const url = new URL(serverUrl());
  const target = `${url.hostname}:${url.port || 5432}`;
  url.host = await listen((client, track) => {
    const server = dial(target, client, track);
    const rewrite = habit();
    let [buffered, start] = [Buffer.alloc(0), 0];
    server.on('data', (chunk) => client.write(chunk));
    client.on('data', (chunk) => {
      buffered = Buffer.concat([buffered, chunk]);
      // The first message has no type.
      while (buffered.length >= start + 4 && buffered.length >= start + buffered.readInt32BE(start)) {
        const message = buffered.subarray(0, start + buffered.readInt32BE(start));
        buffered = buffered.subarray(message.length);
        server.write(Buffer.concat(rewrite(message.toString('latin1', 0, start), message)));
        start = 1;
      }
    });
  });
  return { connectionString: url.href };
}

/** PgCat keeps the messages of the extended protocol until Sync, and passes a Query on at once. */
export function holdingUntilSync(): Rewrite {
  const held: Buffer[] = [];
  return (type, message) => {
    if (type === 'S') return [...held.splice(0), message];
    if (!/[PBDEC]/.test(type)) return [message];
    held.push(message);
    return [];
  };
}

/**
 * PgBouncer prepares each text once on a server connection, whatever clients call it, and does not close it.
 * This one has a server connection for each client.
 */
export function sharingByText(): Rewrite {
  const [byText, names] = [new Map<string, string>(), new Map<string, string>()];
  const build = (type: string, body: string) => {
    const message = Buffer.from(`${type}\0\0\0\0${body}`, 'latin1');
    message.writeInt32BE(message.length - 1, 1);
    return message;
  };
  return (type, message) => {
    const [first, second, ...rest] = message.toString('latin1', 5).split('\0');
    if (type === 'B' && second) return [build('B', [first, names.get(second), ...rest].join('\0'))];
    if (type === 'C' && first.startsWith('S')) return [build('C', 'Snothing\0')];
    if (type !== 'P' || !first) return [message];
    // The client is owed a ParseComplete either way.
    const name = byText.has(second) ? '' : `shared_${byText.size}`;
    if (name) byText.set(second, name);
    names.set(first, byText.get(second));
    return [build('P', [name, second, ...rest].join('\0'))];
  };
}
