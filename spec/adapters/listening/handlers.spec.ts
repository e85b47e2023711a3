import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect } from 'chai';
import { concat, firstValueFrom, NEVER } from 'rxjs';
import { currentTransaction, ReactiveTransactionManager } from '../../../lib';
import { manage } from '../../support/clean-up';
import { boom, boom$, deferred, failure, value } from '../../support/observe';
import { until } from '../../support/server';
import { describeOnEachBroker } from './brokers';
import { type Handler, setUp } from './fixture';

describeOnEachBroker('the handler of listen()', (broker) => {
  it('commits what it sends with the acknowledgement, whatever it returns', async () => {
    const { fill, send, start, state } = await setUp(broker);
    const forms: Record<string, Handler> = {
      observable: ({ text }) => send(text),
      promise: async ({ text }) => void (await value(send(text))),
      promisedObservable: async ({ text }) => send(text),
      promises: ({ text }) => [text].map((each) => nextTurn().then(() => value(send(each)))),
      nothing: ({ text }) => void send(text).subscribe(),
      async *generator({ text }) {
        yield await value(send(text));
      },
    };
    const names = Object.keys(forms);
    await fill(...names);
    expect(await start((message, tx) => forms[message.text](message, tx)).stopAfter(6)).to.eql(names);
    expect(await state()).to.eql({ left: [], sent: names, dead: [] });
  });

  it("runs in the broker's own transaction if there is no manager, and is emitted after the commit", async () => {
    const { fill, send, sent, listen } = await setUp(broker);
    await fill('a');
    let early: string[];
    const handled$ = listen(async ({ text }) => {
      await value(send(text));
      early = await sent();
    });
    expect(await firstValueFrom(handled$)).to.eql({ text: 'a', attempt: 1 });
    expect([early, await sent()]).to.eql([[], ['a']]);
  });

  it('gets the message again however it fails, with nothing sent, and each failure goes to onError', async () => {
    const { fill, send, start, state, calls, reported, takeErrors } = await setUp(broker);
    const tries: Handler[] = [
      () => {
        throw boom;
      },
      () => Promise.reject(boom),
      () => boom$,
      (_, tx) => tx.beforeCommit(() => boom$),
      (_, tx) => tx.setRollbackOnly(),
      async () => [send('never subscribed')],
      () => undefined,
    ];
    await fill('a');
    const handler: Handler = (message, tx) => {
      send(`${message.attempt}`).subscribe({ error: () => undefined });
      return tries[message.attempt - 1](message, tx);
    };
    expect(await start(handler).stopAfter(1)).to.eql(['a']);
    expect(calls).to.eql(['a1', 'a2', 'a3', 'a4', 'a5', 'a6', 'a7']);
    expect(await state()).to.eql({ left: [], sent: ['7'], dead: [] });
    expect(reported[0].during).to.match(/^the handling of a message of "\w+\.\w+"$/);
    const errors = takeErrors();
    expect(errors.pop().message).to.include('concat(...array)');
    expect(errors.pop().message).to.include('setRollbackOnly()');
    expect(errors).to.eql([boom, boom, boom, boom]);
  });

  it('dead-letters a message with the cause after maxAttempts, and goes on', async () => {
    const { fill, send, sent, left, start, calls, deadLetters, untilReported, takeErrors } =
      await setUp(broker);
    await fill('bad');
    const listener = start(({ text }) => (text === 'bad' ? concat(send(text), boom$) : send(text)), {
      maxAttempts: 3,
    });
    await untilReported(3);
    await fill('good');
    expect(await listener.stopAfter(1)).to.eql(['good']);
    expect([calls, takeErrors()]).to.eql([
      ['bad1', 'bad2', 'bad3', 'good1'],
      [boom, boom, boom],
    ]);
    const [dead, ...more] = await deadLetters();
    expect([dead.text, more, await sent(), await left()]).to.eql(['bad', [], ['good'], []]);
    expect(dead.cause).to.include('boom');
  });

  it('handles other messages while one waits out its delay, and gives that one back at the end', async () => {
    const { fill, start, state, calls, takeErrors } = await setUp(broker);
    await fill('bad', 'good');
    await start(({ text }) => text === 'bad' && boom$, { retryDelay: 600_000 }).stopAfter(1);
    expect([calls, takeErrors()]).to.eql([['bad1', 'good1'], [boom]]);
    expect(await state()).to.eql({ left: ['bad'], sent: [], dead: [] });
  });

  it('runs `concurrency` times at once, and a failure undoes only its own work', async () => {
    const { fill, send, start, state, takeErrors } = await setUp(broker);
    const texts = [...'abcdefghijkl'];
    await fill(...texts);
    const full = deferred();
    const running = { now: 0, most: 0 };
    const handler: Handler = async ({ text, attempt }) => {
      running.most = Math.max(running.most, ++running.now);
      await value(send(text));
      if (running.now === 3) full.resolve();
      await full.promise;
      running.now--;
      if (attempt === 1 && 'bg'.includes(text)) throw boom;
    };
    await start(handler, { concurrency: 3 }).stopAfter(texts.length);
    const { sent, ...rest } = await state();
    expect([running.most, sent.sort(), takeErrors()]).to.eql([3, texts, [boom, boom]]);
    expect(rest).to.eql({ left: [], dead: [] });
  });

  it('has a transaction of its own when listen() is subscribed inside another', async () => {
    const { tm, fill, send, start, state } = await setUp(broker);
    await fill('a');
    const around = tm.run(async (outer) => {
      const listener = start(({ text }, tx) => {
        expect([tx.isNew, tx === outer, currentTransaction() === tx]).to.eql([true, false, true]);
        return send(text);
      });
      await until('it is handled', () => listener.texts().length > 0);
      void listener.stop();
      throw boom;
    });
    expect(await failure(around)).to.equal(boom);
    await tm.drain();
    expect(await state()).to.eql({ left: [], sent: ['a'], dead: [] });
  });

  it('refuses bad arguments at the call', async () => {
    const { mq, listen } = await setUp(broker);
    const bad = { manager: mq, concurrency: 0, maxAttempts: 1.5, retryDelay: -1, retries: 3 };
    for (const [key, given] of Object.entries(bad))
      expect(() => listen(() => undefined, { [key]: given })).to.throw(TypeError, `"${key}"`);
    const manager = new ReactiveTransactionManager(mq, { defaults: { readOnly: true } });
    expect(() => listen(() => undefined, { manager })).to.throw('could acknowledge no message');
  });

  describe("under the manager's defaults", () => {
    it('is retried within one attempt, and has a transaction whatever the propagation', async () => {
      const retry = { count: 1, delay: 0, when: (error) => error === boom };
      const { fill, send, start, state, calls, takeErrors } = await setUp(broker, {
        retry,
        propagation: 'NEVER',
      });
      await fill('a');
      await start((_, tx) => concat(send(`${tx.attempt}`), tx.attempt === 1 ? boom$ : [])).stopAfter(1);
      expect([calls, takeErrors()]).to.eql([['a1', 'a1'], []]);
      expect(await state()).to.eql({ left: [], sent: ['2'], dead: [] });
    });

    it('fails at the timeout', async () => {
      const { fill, start, state, untilReported, takeErrors } = await setUp(broker, { timeout: 20 });
      await fill('a');
      const { stop } = start(() => NEVER, { maxAttempts: 1 });
      await untilReported(1);
      await stop();
      expect(takeErrors().map(({ code }) => code)).to.eql(['TRANSACTION_TIMEOUT']);
      expect(await state()).to.eql({ left: [], sent: [], dead: ['a'] });
    });

    it('acknowledges after a noRollbackFor error, which goes to onError', async () => {
      const { fill, send, start, state, takeErrors } = await setUp(broker, { noRollbackFor: Error });
      await fill('a');
      expect(await start(({ text }) => concat(send(text), boom$)).stopAfter(1)).to.eql(['a']);
      expect([takeErrors(), await state()]).to.eql([[boom], { left: [], sent: ['a'], dead: [] }]);
    });

    it('rolls back when the signal aborts, which ends the stream and dead-letters nothing', async () => {
      const shutdown = new AbortController();
      const { fill, send, start, state } = await setUp(broker, { signal: shutdown.signal });
      await fill('a', 'b');
      const handler: Handler = ({ text }) => value(send(text)).then(() => shutdown.abort(boom));
      expect((await start(handler, { maxAttempts: 1 }).ended).error).to.equal(boom);
      const { left, ...rest } = await state();
      expect([left.sort(), rest]).to.eql([['a', 'b'], { sent: [], dead: [] }]);
    });

    it('ends the stream when the signal aborts while no message is in hand, or has aborted before', async () => {
      const shutdown = new AbortController();
      const { fill, start, state } = await setUp(broker, { signal: shutdown.signal });
      await fill('a');
      const { ended, texts } = start(() => undefined);
      await until('the message is handled', () => texts().length > 0);
      shutdown.abort(boom);
      expect((await ended).error).to.equal(boom);
      expect((await start(() => undefined).ended).error).to.equal(boom);
      expect(await state()).to.eql({ left: [], sent: [], dead: [] });
    });

    it('ends the stream, and blames no message, if no transaction can be opened with them', async () => {
      const { mq, fill, start, state, calls } = await setUp(broker);
      await fill('a');
      const { tm: manager } = manage(mq, { isolation: 'SERIALIZABLE' });
      const { error } = await start(() => undefined, { manager, maxAttempts: 1 }).ended;
      expect([error.code, calls]).to.eql(['UNSUPPORTED_TRANSACTION_OPTION', []]);
      expect(await state()).to.eql({ left: ['a'], sent: [], dead: [] });
    });
  });
});
