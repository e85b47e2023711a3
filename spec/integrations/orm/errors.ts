/** `classifyError` through an ORM's wrappers. */
import { expect } from 'chai';
import { classifyError } from '../../../lib';
import {
  conflicts,
  expectKind,
  resettingOn,
  violations,
  withLeague,
} from '../../core/classification/provocations';
import { manage } from '../../support/clean-up';
import { failure } from '../../support/observe';
import type { Face, OrmServer, Subject } from './fixture';

export function classifiedErrors(server: OrmServer, subject: Subject) {
  withLeague(server);

  const WIRINGS: Record<string, () => Promise<Face>> = {
    'when it has joined': async () => (await server.open(subject)).orm,
    'when it has not': () => subject.connectAlone(server.site()),
  };

  for (const [wiring, open] of Object.entries(WIRINGS)) {
    it(`has each violation classified, ${wiring}`, async () => {
      const orm = await open();
      // Left to itself, Prisma keeps only some of the names, and which depends on its version.
      const keepsNames = subject.name !== 'Prisma' || open === WIRINGS['when it has joined'];
      for (const [sql, expected] of violations(server)) {
        const found = classifyError(await failure(orm.raw(sql)));
        if (keepsNames) expect(found, sql).to.eql(expected);
        else expect(expected, sql).to.include(found);
      }
      await orm.add(1);
      // TypeORM's save() would update the row.
      if (subject.name !== 'TypeORM')
        expect(classifyError(await failure(orm.add(1))).kind).to.equal('unique-violation');
    });

    it(`has each conflict classified, ${wiring}`, async () => {
      const orm = await open();
      const transact = (work) => orm.transaction((handle) => work(handle.raw));
      for (const [kind, provoke] of Object.entries(conflicts(server)))
        expectKind(await provoke(transact, orm.raw), kind);
    });
  }

  if (subject.hasReadOnly) {
    it('has a write in its nested read-only transaction classified', async () => {
      const { tm, orm } = await server.open(subject);
      const write = () => orm.transaction((handle) => handle.add(1), { readOnly: true });
      expectKind(await failure(tm.run(write)), 'read-only');
    });
  }

  for (const ending of ['resetAndDestroy', 'end'] as const) {
    it(`has a socket that breaks by ${ending}() classified`, async () => {
      const url = await resettingOn(/doomed/, server.site().url, ending);
      const { db, join } = await subject.connect({ ...server.site(), url });
      const { tm } = manage(db);
      const orm = await join(tm);
      const doom = () => orm.raw("select 'doomed'");
      expectKind(await failure(doom()), 'connection-lost');
      expectKind(await failure(tm.run(doom)), 'connection-lost');
    });
  }
}
