import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { ReactiveTransactionManager } from 'rxjs-transactional';
import { PgAdapter } from 'rxjs-transactional/pg';
import { createHandler } from './handler';
import { launch } from './launch';
import { Ledger } from './ledger';

launch(async (pool, port) => {
  const db = new PgAdapter(pool, { requireTransaction: true });
  const tm = new ReactiveTransactionManager(db, { defaults: { timeout: 10_000 } });
  const server = createServer(createHandler(new Ledger(db), tm));
  await once(server.listen(port, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    async close() {
      await once(server.close(), 'close');
      await tm.drain();
      await pool.end();
    },
  };
});
