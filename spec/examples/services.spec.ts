import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { expect } from 'chai';
import { send } from '../integrations/nestjs/client';
import { ids } from '../support/observe';
import { look, serverUrl, until } from '../support/server';

const COMMANDS = {
  'node:http': ['--require', 'tsx/cjs', 'examples/http/main.ts'],
  NestJS: [
    require.resolve('tsx/cli'),
    '--tsconfig',
    'examples/nestjs/tsconfig.json',
    'examples/nestjs/main.ts',
  ],
};

async function launch(args: string[], DATABASE_URL: string) {
  const child = spawn(process.execPath, args, { env: { ...process.env, DATABASE_URL, PORT: '' } });
  const [exited, stderr] = [once(child, 'exit'), text(child.stderr)];
  const died = exited.then(async () => [await stderr]);
  const [line] = await Promise.race([once(createInterface(child.stdout), 'line'), died]);
  const [, url, schema] =
    /on (http:\/\/127\.0\.0\.1:\d+), with the schema (\w+)/.exec(line) ?? expect.fail(line);
  const stop = async () => (child.kill('SIGTERM'), { code: (await exited)[0], stderr: await stderr });
  return { url, schema, stop };
}

/** Makes transfers with certain ids meet a fault. */
const faults = (schema: string) => `
  create function ${schema}.strike() returns trigger language plpgsql as $$ begin
    if new.id = 'slow' then perform pg_sleep(30); end if;
    if new.id = 'refused' then raise 'secret %', new.id; end if;
    if new.id = 'doubtful' then perform pg_terminate_backend(pg_backend_pid()), pg_sleep(30); end if;
    return new;
  end $$;
  create trigger at_once after insert on ${schema}.transfer
    for each row when (new.id = 'slow') execute function ${schema}.strike();
  create constraint trigger at_commit after insert on ${schema}.transfer deferrable initially deferred
    for each row execute function ${schema}.strike();`;

for (const [name, args] of Object.entries(COMMANDS)) {
  describe(`the ${name} example`, function () {
    this.timeout(120_000);
    let service: Awaited<ReturnType<typeof launch>>;
    const post = (body) => send(`${service.url}/transfers`, { body });
    const transfer = (changes) => post({ id: 'a', from: 1, to: 2, amount: 30, ...changes });
    const get = (path) => send(service.url + path, { method: 'GET' });
    const balances = async () =>
      (await look(`select balance::int from ${service.schema}.account order by id`)).map(
        (row) => row.balance,
      );
    const expectNoChange = async () => {
      expect(await balances()).to.eql([1000, 1000, 1000]);
      expect(await look(`select from ${service.schema}.transfer`)).to.eql([]);
    };

    before(async () => {
      service = await launch(args, serverUrl());
      await look(faults(service.schema));
    });
    beforeEach(() =>
      look(`update ${service.schema}.account set balance = 1000; delete from ${service.schema}.transfer`),
    );
    after(async () => {
      const { code, stderr } = await service.stop();
      expect(code).to.equal(0);
      expect(stderr).not.to.match(/secret|refused|Abort/);
      expect(await look('select from pg_namespace where nspname = $1', [service.schema])).to.eql([]);
    });

    it('starts on a server of its own, and stops cleanly', async () => {
      const own = await launch(args, '');
      const answer = await send(`${own.url}/accounts/1`, { method: 'GET' }).catch((error) => error);
      expect(await own.stop()).to.eql({ code: 0, stderr: '' });
      expect(answer.body).to.eql({ id: 1, balance: 1000 });
    });

    it('has committed a transfer when it answers, and applies it only once', async () => {
      expect(await transfer({})).to.deep.include({
        status: 201,
        body: { id: 'a', from: 1, to: 2, amount: 30 },
      });
      expect(await balances()).to.eql([970, 1030, 1000]);
      expect((await transfer({})).status).to.equal(409);
      expect((await get('/accounts/2')).body).to.eql({ id: 2, balance: 1030 });
    });

    it('undoes the credit when the debit fails, also among concurrent transfers', async () => {
      const answers = await Promise.all(ids(20).map((id) => transfer({ id: `t${id}`, amount: 300 })));
      expect(answers.map(({ status }) => status).sort()).to.eql([
        ...Array(3).fill(201),
        ...Array(17).fill(422),
      ]);
      expect(await balances()).to.eql([100, 1900, 1000]);
    });

    it('answers a failed COMMIT with an error that tells nothing of the database', async () => {
      const body = { code: 'INTERNAL', message: 'The request failed.' };
      expect(await transfer({ id: 'refused' })).to.deep.include({ status: 500, body });
      await expectNoChange();
    });

    it('says so when the outcome is unknown', async () => {
      const { status, body } = await transfer({ id: 'doubtful' });
      expect([status, body.code]).to.eql([504, 'OUTCOME_UNKNOWN']);
    });

    it('stops the statement and rolls back when the client disconnects', async () => {
      const any = (condition) => async () =>
        (
          await look(`select from pg_stat_activity where application_name = $1 and ${condition}`, [
            service.schema,
          ])
        ).length > 0;
      const answer = transfer({ id: 'slow' });
      await until('the transfer sleeps', any("wait_event = 'PgSleep'"));
      const since = Date.now();
      answer.hangUp();
      await until('it has ended', async () => !(await any("state <> 'idle'")()));
      expect(Date.now() - since, 'well within the timeout').to.be.below(5_000);
      await expectNoChange();
    });

    it('refuses bad input', async () => {
      const changes = [
        { amount: -1 },
        { amount: 0.5 },
        { amount: '1' },
        { from: 2 ** 31 },
        { to: 1 },
        { id: "';" },
      ];
      const answers = [...changes.map(transfer), ...['{', 'null', '[]', ''].map(post), get('/accounts/1e0')];
      for (const { status, body } of await Promise.all(answers))
        expect([status, body.code]).to.eql([400, 'INVALID']);
      expect((await transfer({ padding: 'x'.repeat(110_000) })).status).to.equal(413);
      for (const { status } of await Promise.all([
        transfer({ to: 9 }),
        get('/accounts/9'),
        get('/nowhere'),
      ])) {
        expect(status).to.equal(404);
      }
      await expectNoChange();
    });
  });
}
