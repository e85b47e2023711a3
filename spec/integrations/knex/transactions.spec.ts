import { expect } from 'chai';
import { currentTransaction, TransactionClosedError, TransactionTimeoutError } from '../../../lib';
import { boom, deferred, failure, ids } from '../../support/observe';
import { onEachServer } from '../orm/fixture';
import { add, faceOf, setUp } from './subject';

const fail = () => Promise.reject(boom);
const RETRY_ALL = { retry: { count: 2, delay: 0, when: () => true } };

onEachServer("Knex's transaction()", ({ committed, dialect, site }) => {
  describe('with a callback', () => {
    it("gives a handle of Knex's own, with its events and hooks", async () => {
      const { orm } = setUp(site(), { postProcessResponse: (result) => ({ result }) });
      const heard: string[] = [];
      const listen = (name: string) => (query) =>
        heard.push(`${name} ${query.method} ${Boolean(query.__knexTxId)}`);
      orm.on('query', listen('knex'));
      const running = orm.transaction(async (trx) => {
        expect(trx.isTransaction).to.equal(true);
        trx.on('query', listen('trx'));
        expect(await trx.savepoint(async (inner) => inner.parentTransaction === trx)).to.equal(true);
        return trx('wallet');
      });
      expect(await running.on('query', listen('promise'))).to.eql({ result: [] });
      expect(heard).to.have.members(['knex select true', 'trx select true', 'promise select true']);
    });

    it('takes .transacting(trx) and a stream from outside its scope', async () => {
      const { tm, orm } = setUp(site(1));
      const elsewhere = (trx) => async () => {
        await add(orm, 1).transacting(trx);
        for await (const id of faceOf(dialect, trx).stream!()) await add(trx, id + 1);
        expect(await faceOf(dialect, trx).ids()).to.eql([1, 2]);
        return fail();
      };
      const work = (trx) => tm.run(elsewhere(trx), { propagation: 'NOT_SUPPORTED' });
      expect(await failure(orm.transaction(work))).to.equal(boom);
      expect(await committed()).to.eql([]);
    });

    it('settles executionPromise with its end, after which the handle is refused', async () => {
      const { orm } = setUp(site());
      let kept;
      await orm.transaction(async (trx) => {
        kept = trx;
        expect(trx.isCompleted()).to.equal(false);
        return add(trx, 1).then(() => 'done');
      });
      expect(await kept.executionPromise).to.equal('done');
      expect(kept.isCompleted()).to.equal(true);
      expect(await failure(add(kept, 2).then())).to.match(/already complete/);

      await failure(orm.transaction((trx) => ((kept = trx), fail())));
      expect(await failure(kept.executionPromise)).to.equal(boom);
      expect(await committed()).to.eql([1]);
    });

    it('is ended by hand if the callback returns no promise', async () => {
      const { orm } = setUp(site(1));
      const adding = (...added: number[]) =>
        orm.transaction((trx) => {
          Promise.all(added.map((id) => add(orm, id)))
            .then(() => 'done')
            .then(trx.commit)
            .catch(trx.rollback);
        });
      expect(await adding(1)).to.equal('done');
      expect(await failure(adding(2, 1))).to.match(/duplicate/i);
      expect(await committed()).to.eql([1]);
    });

    it('rejects with the error that the callback throws after a bare rollback()', async () => {
      const { orm } = setUp(site());
      const rethrowing = async (trx) => (await add(trx, 1), await trx.rollback(), fail());
      expect(await failure(orm.transaction(rethrowing))).to.equal(boom);
      expect(await orm.transaction((trx) => new Promise(() => void trx.rollback()))).to.equal(undefined);
      expect(await committed()).to.eql([]);
    });

    it('keeps to an end by hand, whatever the callback does later', async () => {
      const { orm } = setUp(site());
      const ending = (id: number, end, config?) =>
        orm.transaction(async (trx) => (await add(trx, id), end(trx)), config);
      expect(await ending(1, (trx) => trx.commit('first').then(fail))).to.equal('first');
      expect(await ending(2, (trx) => trx.rollback().then(() => 'later'))).to.equal(undefined);
      expect(await failure(ending(3, (trx) => void trx.rollback(boom)))).to.equal(boom);
      const strict = ending(4, (trx) => trx.rollback(), { doNotRejectOnRollback: false });
      expect(await failure(strict)).to.match(/rolled back/);
      expect(await committed()).to.eql([1]);
    });

    it("is retried by the manager's defaults, with a new handle", async () => {
      const { orm } = setUp(site(), {}, RETRY_ALL);
      const outcomes: Promise<unknown>[] = [];
      await orm.transaction(async (trx) => {
        const attempt = outcomes.push(trx.executionPromise);
        await add(trx, attempt);
        if (attempt === 1) throw boom;
      });
      expect((await Promise.allSettled(outcomes)).map(({ status }) => status)).to.eql([
        'rejected',
        'fulfilled',
      ]);
      expect(await committed()).to.eql([2]);
    });

    it('takes setIsolationLevel(), and refuses what a scope cannot do', async () => {
      const { orm } = setUp(site());
      const level = async () => currentTransaction()!.isolation;
      expect(await orm.transaction(level).setIsolationLevel('serializable')).to.equal('SERIALIZABLE');
      for (const config of [{ isolationLevel: 'snapshot' }, { connection: {} }]) {
        const error = await failure(orm.transaction(level, config).then());
        expect(error).to.have.property('code', 'UNSUPPORTED_TRANSACTION_OPTION');
      }
    });
  });

  describe('with no callback', () => {
    it('is ended by hand, and is not current', async () => {
      const { orm } = setUp(site());
      const [kept, undone] = [await orm.transaction(), await orm.transaction()];
      await add(kept, 1);
      await add(undone, 2);
      await add(orm, 3);
      expect(await committed()).to.eql([3]);
      await Promise.all([kept.commit(), undone.rollback()]);
      expect(await failure(undone.commit())).to.be.instanceOf(TransactionClosedError);
      expect(await committed()).to.eql([1, 3]);
    });

    it('is a savepoint in a scope, and on a handle', async () => {
      const { tm, orm } = setUp(site(1));
      const work = async () => {
        const provide = orm.transactionProvider();
        await add(await provide(), 1);
        const inner = await (await provide()).transaction();
        await add(inner, 2);
        await inner.rollback();
        await (await provide()).commit();
      };
      await failure(tm.run(() => work().then(fail)));
      expect(await committed()).to.eql([]);
      await tm.run(work);
      expect(await committed()).to.eql([1]);
    });

    it('fails the scope in which it is left open', async () => {
      const { tm, orm } = setUp(site());
      const error = await failure(tm.run(async () => add(await orm.transaction(), 1)));
      expect(error).to.have.property('code', 'ILLEGAL_TRANSACTION_STATE');
      expect(await committed()).to.eql([]);
    });

    it('has commit() reject after a timeout, and is not retried', async () => {
      const { tm, orm } = setUp(site(), {}, { timeout: 300, ...RETRY_ALL });
      await orm('wallet');
      const trx = await orm.transaction();
      await add(trx, 1);
      await tm.drain();
      expect(trx.isCompleted()).to.equal(true);
      expect(await failure(trx.commit())).to.be.instanceOf(TransactionTimeoutError);
      await trx.rollback();
      expect(await committed()).to.eql([]);
    });

    if (dialect === 'pg') {
      it('has commit() reject when the server refuses it', async () => {
        const { orm } = setUp(site(), {}, RETRY_ALL);
        const handed = deferred<never>();
        const running = failure(orm.transaction((trx) => handed.resolve(trx as never)).then());
        const trx = await handed.promise;
        await add(trx, 1);
        await trx.raw('insert into deferred values (1), (1)');
        expect(await failure(trx.commit())).to.have.property('code', '23505');
        expect(await running).to.have.property('code', '23505');
        expect(await committed()).to.eql([]);
      });
    }
  });

  it('makes batchInsert() all or nothing, in a scope too', async () => {
    const { tm, orm } = setUp(site(1));
    const insert = (added: number[]) =>
      orm.batchInsert(
        'wallet',
        added.map((id) => ({ id, balance: 0 })),
        2,
      );
    await failure(tm.run(() => insert(ids(5)).then(fail)));
    await tm.run(async () => (await failure(insert([4, 5, 4])), insert(ids(3))));
    expect(await committed()).to.eql([1, 2, 3]);
  });
});
