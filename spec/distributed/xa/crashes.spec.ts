import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect } from 'chai';
import { CommitOutcomeUnknownError } from '../../../lib';
import { BranchInDoubtError } from '../../../lib/distributed/xa';
import { afterSpec } from '../../support/clean-up';
import { failure, values } from '../../support/observe';
import { until } from '../../support/server';
import {
  keysIn,
  type Layout,
  LAYOUTS,
  MIXED,
  proxyFor,
  recoverElsewhere,
  setUp,
  sitesOf,
  TEXTS,
  WRITE_ROW,
} from './fixture';
import { describeXa, NAME } from './sites';

/** The requests of the protocol: to which resource each goes, and whether the decision is made before and after it. */
function stepsOf(layout: Layout) {
  const voters = layout
    .slice(1)
    .flatMap((site, index) => [{ on: index + 1, kind: String(site).replace('2', '') }]);
  const each = (text, decided) =>
    voters.flatMap(({ on, kind }) =>
      text(kind) ? { on, text: text(kind), decided: [decided, decided] } : [],
    );
  return [
    { on: layout.length - 1, text: 'insert into item', decided: [false, false] },
    ...each((kind) => (kind === 'pg' ? 'txid_current' : 'XA END'), false),
    { on: 0, text: WRITE_ROW, decided: [false, false] },
    ...each((kind) => TEXTS[kind].prepare, false),
    { on: 0, text: 'COMMIT', decided: [false, true] },
    ...each((kind) => TEXTS[kind].commit, true),
  ];
}

async function startCoordinator(layout: Layout) {
  const proxies = await Promise.all(sitesOf(layout).map(proxyFor));
  const child = fork(join(__dirname, 'coordinator.mjs'), { execArgv: [] });
  const exited = once(child, 'exit');
  const kill = () => (child.kill('SIGKILL'), exited);
  afterSpec('managers', kill);
  child.send({ name: NAME, urls: proxies.map(({ url }) => url) });
  return { child, proxies, kill, told: once(child, 'message').then(([outcome]) => outcome) };
}

const THREE: Layout = ['pg', 'mysql', 'pg2'];

describeXa('Two-phase commit, when the coordinating process is killed,', () => {
  for (const [title, layout] of [...MIXED, ['three resources', THREE] as const]) {
    for (const { on, text, decided } of stepsOf(layout)) {
      for (const [index, when] of ['before', 'after'].entries()) {
        it(`is recovered by another, with ${title}, ${when} ${text} on ${'abc'[on]}`, async () => {
          const { at, committed, prepared, logged } = await setUp(layout);
          const { proxies, kill } = await startCoordinator(layout);
          await proxies[on].on(text, index === 0 ? 'stall' : 'stall-reply');
          await kill();
          // A PREPARE that was on its way to another server may still be running.
          for (const site of at) await until('nothing runs', async () => (await site.busy()).length === 0);

          const report = await recoverElsewhere(layout);
          expect(report).to.deep.include({
            failures: [],
            heuristic: [],
            [decided[index] ? 'rolledBack' : 'committed']: [],
          });
          expect(await committed()).to.eql(layout.map(() => (decided[index] ? [1] : [])));
          expect(await prepared()).to.eql([]);
          expect(await logged()).to.eql([]);
        });
      }
    }
  }
});

describeXa('Two-phase commit, when the coordinating process is paused and two recoverers run,', () => {
  const PAUSES = [
    {
      when: 'as its PREPARE is answered',
      on: 1,
      text: (kind) => TEXTS[kind].prepare,
      passesOn: true,
      ends: [],
    },
    { when: 'with its decision on the way', on: 0, text: () => 'COMMIT', passesOn: false, ends: [] },
    { when: 'as its decision is answered', on: 0, text: () => 'COMMIT', passesOn: true, ends: [1] },
  ];
  for (const [title, layout] of Object.entries(LAYOUTS)) {
    for (const { when, on, text, passesOn, ends } of PAUSES) {
      it(`has one outcome with ${title}, if the pause comes ${when}`, async () => {
        const { at, committed, prepared, logged, transfer } = await setUp(layout);
        const { child, proxies, told } = await startCoordinator(layout);
        const passOn = await proxies[on].hold(text(at[on].kind));
        child.kill('SIGSTOP');
        if (passesOn) passOn();
        await until('the branch is prepared', async () => (await prepared()).length === 1);
        await until('the decision has arrived', async () => (await logged()).length === ends.length);

        const reports = await Promise.all([recoverElsewhere(layout), recoverElsewhere(layout)]);
        // MySQL, unlike MariaDB, can tell both that they have finished it.
        const finished = reports.flatMap((report) =>
          ends.length > 0 ? report.committed : report.rolledBack,
        );
        expect([...new Set(keysIn(finished))]).to.eql(['b']);
        expect(await committed()).to.eql([ends, ends]);
        expect(await prepared()).to.eql([]);
        // Its locks are gone, and so is every trace of the race.
        await values(transfer(ends.length + 1));
        await recoverElsewhere(layout);
        expect(await logged()).to.eql([]);

        if (!passesOn) passOn();
        child.kill('SIGCONT');
        // MariaDB does not remember how a transaction ended, so with no PostgreSQL nothing may be left to ask.
        const canKnow = ends.length > 0 || at.some(({ kind }) => kind === 'pg');
        expect(await told).to.be.oneOf([
          ends.length > 0 ? 'committed' : 'rolled-back',
          ...(canKnow ? [] : ['unknown']),
        ]);
        expect(await committed()).to.eql(at.map(() => (ends.length > 0 ? [1, 2] : [1])));
      });
    }
  }
});

describeXa('Two-phase commit, when a server crashes and comes back,', function () {
  this.timeout(60_000);

  for (const [title, layout] of MIXED) {
    const start = async (context) => {
      if (!sitesOf(layout).every(({ database }) => database.restart)) context.skip();
      return setUp(layout, { proxied: true });
    };

    it(`commits the branch of a server that restarted between the phases, with ${title}`, async function () {
      const { at, proxies, transfer, committed, reported } = await start(this);
      const holding = proxies[0].hold('COMMIT');
      const transferring = values(transfer(1));
      const decide = await holding;
      await at[1].database.restart();
      decide();
      expect(await transferring).to.eql([1, 1]);
      expect(reported.splice(0)).to.have.length(1);
      expect(await committed()).to.eql([[1], [1]]);
    });

    it(`rolls back if the log's server restarted before the decision, with ${title}`, async function () {
      const { at, proxies, transfer, committed, reported } = await start(this);
      const holding = proxies[1].hold(TEXTS[at[1].kind].prepare);
      const failing = failure(transfer(1));
      const prepare = await holding;
      await at[0].database.restart();
      prepare();
      expect(await failing).not.to.be.instanceOf(CommitOutcomeUnknownError);
      expect(reported).to.eql([]);
      expect(await committed()).to.eql([[], []]);
    });

    it(`keeps an acknowledged transfer through a restart of both, with ${title}`, async function () {
      const { at, proxies, transfer, committed, reported } = await start(this);
      const { commit } = TEXTS[at[1].kind];
      for (let tries = 0; tries < 2; tries++) void proxies[1].on(commit, 'cut');
      expect(await values(transfer(1))).to.eql([1, 1]);
      expect(reported.splice(0).at(-1).error)
        .to.be.instanceOf(BranchInDoubtError)
        .and.include({ resource: 'b' });
      await Promise.all(at.map(({ database }) => database.restart()));
      expect(await committed()).to.eql([[1], []]);
      expect(keysIn((await recoverElsewhere(layout)).committed)).to.eql(['b']);
      expect(await committed()).to.eql([[1], [1]]);
    });
  }
});
