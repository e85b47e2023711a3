/** Makes one transfer, and is killed at the worst moment: North has committed, and South has not been told. */
import { createPool } from 'mysql2/promise';
import { Pool } from 'pg';
import { openBanks } from './banks';

const south = createPool(process.env.SOUTH_URL ?? '');
south.pool.on('connection', (connection) => {
  const write = connection.stream.write.bind(connection.stream);
  connection.stream.write = (bytes: Buffer, ...rest: []) => {
    if (bytes.includes('XA COMMIT')) process.kill(process.pid, 'SIGKILL');
    return write(bytes, ...rest);
  };
});

openBanks(new Pool({ connectionString: process.env.NORTH_URL }), south)
  .sendSouth(1, 25)
  .subscribe();
