import { once } from 'node:events';
import { expect } from 'chai';
import { concat, lastValueFrom } from 'rxjs';
import { currentTransaction, transactional, type TransactionOptions } from '../../../lib';
import { postgresIsMissing } from '../../../throwaway-servers/postgres';
import { setUp as setUpDatabase } from '../../support/fixture';
import { boom, boom$, step, swallow } from '../../support/observe';
import { closeGate, committed, untilBlocked } from '../../support/server';
import { describeIfPresent } from '../../support/skips';
import { describeOnEachBroker } from './brokers';
import { type Handler, setUp } from './fixture';

const SERIALIZATION_FAILURE = "do $$ begin raise exception using errcode = '40001'; end $$";

describeOnEachBroker("listen() with a database's manager", (broker) => {
  async function setUpBoth(defaults?: TransactionOptions) {
    const { db, tm: manager, insert, reported } = setUpDatabase({ defaults });
    const fixture = await setUp(broker);
    await fixture.fill('a');
    const start = (handler: Handler) => fixture.start(handler, { manager });
    const takeErrors = () => reported.splice(0).map(({ error }) => error);
    return { ...fixture, db, insert, start, takeErrors };
  }

  describeIfPresent('PostgreSQL', postgresIsMissing, 'of PostgreSQL', () => {
    it('commits the database first and the broker after it, even if the subscriber leaves meanwhile', async () => {
      const { db, insert, send, sent, start, state } = await setUpBoth();
      const gate = await closeGate();
      const { stop } = start(({ text }) => concat(send(text), insert(1), db.query(gate.atCommit)));
      await untilBlocked();
      const stopped = stop();
      const early = await sent();
      await gate.open();
      await stopped;
      expect([early, await committed()]).to.eql([[], [1]]);
      expect(await state()).to.eql({ left: [], sent: ['a'], dead: [] });
    });

    it('undoes both if either cannot commit', async () => {
      const { db, tm, insert, send, start, state, takeErrors } = await setUpBoth();
      const endings: Handler[] = [
        () => boom$,
        (_, tx) => step(() => tx.setRollbackOnly()),
        () => db.query('insert into deferred values (1), (1)'),
        () => boom$.pipe(transactional(tm), swallow),
        () => [],
      ];
      const handler: Handler = (message, tx) =>
        concat(
          send(`${message.attempt}`),
          insert(message.attempt),
          endings[message.attempt - 1](message, tx) as never,
        );
      await start(handler).stopAfter(1);
      expect(takeErrors().map((error) => error.code ?? error)).to.eql([
        boom,
        'UNEXPECTED_ROLLBACK',
        '23505',
        'UNEXPECTED_ROLLBACK',
      ]);
      expect([await committed(), await state()]).to.eql([[5], { left: [], sent: ['5'], dead: [] }]);
    });

    it("sends only what the last try sent, when the manager's retry runs the handler again", async () => {
      const { db, insert, send, start, state, calls } = await setUpBoth({
        retry: 3,
        isolation: 'SERIALIZABLE',
      });
      await start((_, { attempt, isolation }) =>
        concat(
          send(`${isolation} ${attempt}`),
          insert(attempt),
          attempt < 3 ? db.query(SERIALIZATION_FAILURE) : [],
        ),
      ).stopAfter(1);
      expect([calls, await committed()]).to.eql([['a1', 'a1', 'a1'], [3]]);
      expect(await state()).to.eql({ left: [], sent: ['SERIALIZABLE 3'], dead: [] });
    });

    it('rolls the database back if the broker is lost before the handler ends', async () => {
      const { insert, send, cut, start, state, calls, takeErrors } = await setUpBoth();
      await start(async ({ text }, { signal }) => {
        const run = calls.length;
        await lastValueFrom(concat(insert(run), send(text)));
        if (run === 1) await Promise.all([once(signal, 'abort'), cut()]);
      }).stopAfter(1);
      expect(takeErrors()).not.to.eql([]);
      expect([await committed(), await state()]).to.eql([[2], { left: [], sent: ['a'], dead: [] }]);
    });

    it("dead-letters a message at once if the broker's transaction fails after the database has committed", async () => {
      const { tm, insert, send, fill, left, sent, deadLetters, start, calls, takeErrors } = await setUpBoth();
      const refuse$ = step(() => currentTransaction().beforeCommit(() => boom$)).pipe(transactional(tm));
      await fill('b');
      await start(({ text }) =>
        concat(insert(calls.length), send(text), text === 'a' ? refuse$ : []),
      ).stopAfter(1);
      expect(takeErrors().map(({ code, cause }) => [code, cause])).to.eql([['PARTIAL_COMMIT', boom]]);
      expect([await committed(), await left(), await sent()]).to.eql([[1, 2], [], ['b']]);
      const [dead, ...others] = await deadLetters();
      expect([dead.text, others]).to.eql(['a', []]);
      expect(dead.cause).to.include('PartialCommitError');
    });

    it('runs the handler again if the broker is lost between the two commits', async () => {
      const { insert, send, atCommit, start, state, calls, takeErrors } = await setUpBoth();
      atCommit('cut');
      await start(({ text }) => concat(insert(calls.length), send(text))).stopAfter(1);
      expect(takeErrors().map(({ code }) => code)).to.include('COMMIT_OUTCOME_UNKNOWN');
      expect([await committed(), await state()]).to.eql([[1, 2], { left: [], sent: ['a'], dead: [] }]);
    });
  });
});
