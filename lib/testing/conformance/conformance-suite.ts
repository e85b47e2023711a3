import assert from 'node:assert/strict';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { aFunction, invalid } from '../../core/options/checks';
import { finishesWithin } from '../../core/timing/deadline';
import { Fixture, completion, type Rule, sorted } from './fixture';
import { COMMIT_RULES } from './commit-rules';
import { FAULT_RULES } from './fault-rules';
import { SCOPE_RULES } from './scope-rules';
import type { ConformanceSubject } from './subject';
import { TWO_PHASE_RULES } from './two-phase-rules';

const DEFAULT_POOL_SIZE = 4;
const CASE_TIMEOUT = 30_000;
/** An id that no rule uses. */
const LAST_ID = 1_000_000;

/** One test, for any test framework. Cases share the store, so run them one at a time. */
export interface ConformanceCase {
  readonly name: string;
  /** Rejects if the adapter breaks the rule, or takes more than 30 s. */
  readonly run: () => Promise<void>;
}

/** The tests that an adapter must pass. Later releases may add to them. */
export function conformanceSuite<Adapter extends TransactionAdapter>(
  subject: ConformanceSubject<Adapter>,
): ConformanceCase[] {
  const members = subject as unknown as Record<string, unknown> | null | undefined;
  if (!members) throw invalid('argument of conformanceSuite()', subject, 'an object');
  for (const key of ['open', 'close', 'write', 'committed'])
    aFunction(members[key], `"${key}" of the subject`);

  return [...COMMIT_RULES, ...SCOPE_RULES, ...FAULT_RULES, ...(subject.twoPhase ? TWO_PHASE_RULES : [])]
    .filter(({ needs }) => !needs || members[needs] !== undefined)
    .map((rule) => ({ name: rule.name, run: () => run(subject, rule) }));
}

async function run(subject: ConformanceSubject, rule: Rule): Promise<void> {
  const adapter = await subject.open({ poolSize: DEFAULT_POOL_SIZE, ...rule.options });
  const close = async (): Promise<unknown> => await subject.close(adapter);
  try {
    const isInTime = await finishesWithin(CASE_TIMEOUT, check(new Fixture(subject, adapter), rule));
    assert.ok(isInTime, `The case did not end within ${CASE_TIMEOUT} ms.`);
  } catch (error) {
    // A failure to close must not hide the error of the broken rule.
    await finishesWithin(CASE_TIMEOUT, close()).catch(() => undefined);
    throw error;
  }
  await close();
}

/** After any rule, the next transaction must work, and commit nothing that the rule left behind. */
async function check(fixture: Fixture, rule: Rule): Promise<void> {
  await rule.check(fixture);
  await fixture.manager.drain();
  const before = sorted(await fixture.subject.committed());
  await completion(fixture.scope(fixture.write(LAST_ID)));
  await fixture.assertCommitted([...before, LAST_ID]);
  if (fixture.reported.length > 0) throw new Error('onError was called.', { cause: fixture.reported[0] });
}
