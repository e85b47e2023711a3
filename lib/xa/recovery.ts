import { visit, type Visitor } from '../sql/visit';
import type { DecisionLog } from './decision-log';
import type { Decision, Resource } from './dialect';
import { finishElsewhere, type Finisher, type Order } from './finish';
import { ageOf, type BranchId, isOf, parseBranchId } from './ids';
import { prune } from './prune';
import type { RecoveryReport, Tally } from './recovery-report';
import { explainRecovery } from './remedies';
import { inDoubt } from './xa-errors';

/** What a pass works on. */
export interface Territory {
  readonly name: string;
  readonly resources: readonly Resource[];
  readonly log: DecisionLog;
  readonly recoverAfter: number;
}

/** One pass: finishes the branches that are due as the log says, then prunes the log. Never rejects. */
export async function recover(territory: Territory, visitor: Visitor): Promise<RecoveryReport> {
  const tally: Tally = { committed: [], rolledBack: [], heuristic: [], failures: [], pruned: 0 };
  const found = await Promise.all(
    territory.resources.map(async (resource) => ({
      resource,
      ids: await findDue(territory, visitor, resource, tally),
    })),
  );
  const decisions = await decide(
    territory.log,
    visitor,
    found.flatMap(({ ids }) => ids),
    tally,
  );
  await Promise.all(
    found.map(({ resource, ids }) => {
      const orders = ids.flatMap((id) => {
        const decision = decisions.get(id.transaction);
        return decision ? { id, decision } : [];
      });
      return carryOut(resource, orders, { visitor, log: territory.log, areOurs: false }, tally);
    }),
  );
  await prune(territory, visitor, tally);
  return tally;
}

async function findDue(
  { name, resources, log, recoverAfter }: Territory,
  visitor: Visitor,
  resource: Resource,
  { failures }: Tally,
): Promise<BranchId[]> {
  const { key, dialect } = resource;
  const leave = (transactionId: string, why: string): [] => {
    failures.push({ resource: key, transactionId, error: inDoubt(why, { transactionId, resource: key }) });
    return [];
  };
  try {
    const [texts, database] = await visit(
      resource,
      visitor,
      async (fresh) => [await dialect.list(fresh.ask), dialect.databaseOf(fresh)] as const,
    );
    return texts
      .filter((text) => isOf(name, text))
      .flatMap((text) => {
        const id = parseBranchId(text);
        if (!id)
          return leave(
            JSON.stringify(text),
            'its id is of a later format. Recover with the release that made it.',
          );
        // Two resources can be one database, each with an account of its own.
        const isAnothers = id.resource !== key && resources.some((other) => other.key === id.resource);
        if (isAnothers || id.database !== database || ageOf(id.transaction) < recoverAfter) return [];
        if (id.log === log.fingerprint) return id;
        return leave(
          id.transaction,
          'another log decides it. Recover with the log and table options that made it.',
        );
      });
  } catch (error) {
    failures.push({ resource: key, transactionId: undefined, error: explainRecovery(resource, error) });
    return [];
  }
}

async function decide(
  log: DecisionLog,
  visitor: Visitor,
  ids: readonly BranchId[],
  { failures }: Tally,
): Promise<Map<string, Decision | undefined>> {
  const decisions = new Map<string, Decision | undefined>();
  let cause: unknown;
  if (ids.length === 0) return decisions;
  await log
    .visit(visitor, async (table) => {
      for (const transaction of new Set(ids.map((id) => id.transaction)))
        decisions.set(transaction, await table.decisionOn(transaction));
    })
    .catch((error: unknown) => (cause = error));

  for (const { transaction: transactionId, resource } of ids) {
    if (decisions.get(transactionId)) continue;
    const error = decisions.has(transactionId)
      ? inDoubt(STILL_DECIDING, { transactionId, resource })
      : inDoubt('the log could not be read (see the cause). Recovery will try again.', {
          transactionId,
          resource,
          cause,
        });
    failures.push({ resource, transactionId, error });
  }
  return decisions;
}

const STILL_DECIDING =
  "its coordinator has not ended its transaction on the log's resource. If that connection is stuck, close it, " +
  'or recover with the same account so that recovery can.';

async function carryOut(
  resource: Resource,
  orders: readonly Order[],
  finisher: Finisher,
  tally: Tally,
): Promise<void> {
  if (orders.length === 0) return;
  for (const [index, result] of (await finishElsewhere(resource, orders, finisher)).entries()) {
    const { id, decision } = orders[index] as Order;
    const branch = { transactionId: id.transaction, resource: id.resource };
    if (result.status === 'finished') tally[decision === 'commit' ? 'committed' : 'rolledBack'].push(branch);
    if (result.status === 'in doubt')
      tally.failures.push({ ...branch, error: inDoubt(result.why, { ...branch, cause: result.cause }) });
  }
}
