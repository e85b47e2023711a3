/** Bills one order, and is killed while the broker's branch is prepared: just before or after the database commits. */
import { Pool } from 'pg';
import { openBilling } from './billing';

const { DATABASE_URL, BROKER_URL = '', CRASH } = process.env;
const die = () => process.kill(process.pid, 'SIGKILL');

const pool = new Pool({ connectionString: DATABASE_URL });
pool.on('connect', ({ connection: { stream } }) => {
  const write = stream.write.bind(stream);
  stream.write = (bytes: Buffer, ...rest: []) => {
    if (bytes.includes('COMMIT')) {
      if (CRASH === 'before') die();
      stream.prependListener('data', die);
    }
    return write(bytes, ...rest);
  };
});

openBilling(pool, BROKER_URL).billed$.subscribe();
