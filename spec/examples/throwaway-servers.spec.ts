import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import path from 'node:path';
import { expect } from 'chai';
import { Client } from 'pg';
import { failure } from '../support/observe';

const HOLD_A_SERVER = `
  require('./throwaway-servers/postgres').startPostgres().then(({ url }) => {
    console.log(url);
    process.stdin.once('data', () => { throw 'failed on purpose'; });
  });`;

describe('the throwaway server', function () {
  this.timeout(120_000);

  for (const [ending, end] of Object.entries({
    'Ctrl-C': (owner) => process.kill(-owner.pid, 'SIGINT'),
    SIGKILL: (owner) => owner.kill('SIGKILL'),
    'an uncaught error': (owner) => owner.stdin.write('go'),
  })) {
    it(`stops and deletes its files after ${ending}`, async () => {
      const env = { ...process.env, DATABASE_URL: '' };
      const owner = spawn(process.execPath, ['--require', 'tsx/cjs', '-e', HOLD_A_SERVER], {
        env,
        detached: true,
      });
      const connectionString = String(await once(owner.stdout, 'data')).trim();
      const client = new Client({ connectionString });
      await client.connect();
      const home = path.dirname((await client.query('show data_directory')).rows[0].data_directory);
      await client.end();
      expect(existsSync(home)).to.equal(true);

      end(owner);
      // The keeper shares the owner's standard error, so this waits for both.
      await once(owner, 'close');
      expect(existsSync(home)).to.equal(false);
      expect((await failure(new Client({ connectionString }).connect())).code).to.equal('ECONNREFUSED');
    });
  }
});
