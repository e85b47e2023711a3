/** The arguments of the calls for operators, and their checks. */
import type { Decision } from '../../core/adapter/two-phase';
import { aBoolean, type Check, checkOptions, invalid, satisfying } from '../../core/options/checks';
import { isOf, isPlainId } from './ids';
import type { RecoverySettings } from './recovery-pass';
import type { BranchInfo } from './recovery-report';
import type { Resource } from './resource';

/** The options of `recover()`. */
export interface RecoverOptions<Key extends string = string> {
  /**
   * The resources that have moved to another server, which has every commit of the old one. Only you can know
   * that, and if it is not so, recovery can undo half of a transaction. The pass ignores `recoverAfter`.
   */
  readonly failedOver?: readonly Key[] | undefined;
}

/** The options of `inDoubt()`. */
export interface InDoubtOptions<Key extends string = string> {
  /** The resources to ask, for when one of the others is down. Default: all. */
  readonly resources?: readonly Key[] | undefined;
}

/** The options of `resolve()`. Either can leave the resources in disagreement. */
export interface ResolveOptions {
  /** Ends the branch as asked although the log has decided otherwise. */
  readonly againstDecision?: boolean | undefined;
  /** Ends the branch as asked although the log cannot say what was decided. Stop every instance first. */
  readonly withoutDecision?: boolean | undefined;
}

/** The options of `forget()`. */
export interface ForgetOptions {
  /** Deletes the row although a resource cannot confirm that its branch has ended. If it has not, it is rolled back. */
  readonly assumeFinished?: boolean | undefined;
}

export const anOutcome: Check<Decision> = satisfying(
  "'commit' or 'rollback'",
  (value) => value === 'commit' || value === 'rollback',
);

export function failedOverIn(options: unknown, resources: readonly Resource[]): readonly string[] {
  const checks = { failedOver: keysAmong(resources) };
  return [...(checkOptions<RecoverOptions>(options, checks, 'options of recover()').failedOver ?? [])];
}

export function resourcesIn(options: unknown, all: readonly Resource[]): readonly Resource[] | undefined {
  const { resources } = checkOptions<InDoubtOptions>(
    options,
    { resources: keysAmong(all) },
    'options of inDoubt()',
  );
  return resources && all.filter(({ key }) => resources.includes(key));
}

export function resolveOptionsIn(options: unknown): ResolveOptions {
  const checks = { againstDecision: aBoolean, withoutDecision: aBoolean };
  return checkOptions<ResolveOptions>(options, checks, 'options of resolve()');
}

export function assumeFinishedIn(options: unknown): boolean {
  return (
    checkOptions<ForgetOptions>(options, { assumeFinished: aBoolean }, 'options of forget()')
      .assumeFinished ?? false
  );
}

export function branchIn(
  branch: unknown,
  { name, resources }: RecoverySettings,
): { resource: Resource; transactionId: string } {
  if (typeof branch !== 'object' || branch === null)
    throw invalid('first argument of resolve()', branch, 'a branch, as inDoubt() gives it');
  const given = branch as Partial<BranchInfo>;
  const resource = resources.find(({ key }) => key === given.resource);
  if (!resource) throw invalid('"resource" in resolve()', given.resource, `one of ${listOf(resources)}`);
  const transactionId = transactionIdIn(given.transactionId, name, '"transactionId" in resolve()');
  return { resource, transactionId };
}

export function transactionIdIn(value: unknown, name: string, label: string): string {
  if (typeof value === 'string' && isPlainId(value) && isOf(name, value)) return value;
  throw invalid(
    label,
    value,
    `the id of one of this adapter's transactions, which starts with 'rxtx1:${name}:'`,
  );
}

function keysAmong(resources: readonly Resource[]): Check<readonly string[]> {
  return satisfying(
    `an array of keys among ${listOf(resources)}`,
    (value) => Array.isArray(value) && value.every((given) => resources.some(({ key }) => key === given)),
  );
}

export function listOf(resources: readonly Resource[]): string {
  return resources.map(({ key }) => `'${key}'`).join(', ');
}
