import { noop } from 'rxjs';
import type { TransactionAdapter } from '../adapter/adapter';
import { type Router, routerOf } from '../connection/router';
import { Session } from '../connection/session';
import type { Supervisor } from '../connection/supervisor';
import type { Context } from '../context/context';
import { IllegalTransactionStateError, UnsupportedTransactionOptionError } from '../errors';
import { hasListeners } from '../events/channels';
import { Observation } from '../events/observation';
import type { Propagation, ResolvedOptions, ScopeOptions } from '../options/options';
import { type BeginHandler, BeginHook } from '../statement/begin-hook';
import { countOpenScopes, enclosingSessions, memberHasTransaction } from '../transaction/bindings';
import { PhysicalTransaction } from '../transaction/physical-transaction';
import { type ActiveTransaction, activeTransactionIn } from '../transaction/active-transaction';
import type { AtomicUnit } from '../transaction/atomic-unit';
import { announceBegin } from '../transaction/participant';
import { Savepoint } from '../transaction/savepoint';
import { type Role, Scope } from '../transaction/scope';
import { afterLookup } from './after-lookup';
import { confirmIsolation, requireIsolation } from './joined-isolation';
import { openAfterFlush } from './nested-start';

/** A scope's role with and without a transaction around it. */
const ROLES: Record<Propagation, Record<'inside' | 'outside', Role | 'refused'>> = {
  REQUIRED: { inside: 'joined', outside: 'owner' },
  REQUIRES_NEW: { inside: 'owner', outside: 'owner' },
  NESTED: { inside: 'nested', outside: 'owner' },
  SUPPORTS: { inside: 'joined', outside: 'none' },
  NOT_SUPPORTED: { inside: 'none', outside: 'none' },
  MANDATORY: { inside: 'joined', outside: 'refused' },
  NEVER: { inside: 'refused', outside: 'none' },
};

const MAX_DEPTH = 256;

/** What a manager opens scopes with. */
export interface ScopeRequest extends ScopeOptions {
  readonly adapter: TransactionAdapter;
  readonly supervisor: Supervisor;
  readonly onBegin?: BeginHandler | undefined;
  /**
   * The stack at which the scope's Observable was made. It is set only while long transactions are reported.
   */
  readonly callSite?: string | undefined;
  /** No code of the user's runs in the scope, so what changes in memory while it is open is not its work. */
  readonly isNeverCurrent?: boolean;
}

/** Opens the scope that the propagation asks for in `outer`. Throws if it is refused. */
export function openScope(request: ScopeRequest, outer: Context, attempt = 1): Scope {
  const { adapter, supervisor, options } = request;
  const { propagation, name, signal } = options;
  if (signal?.aborted) throw signal.reason;
  if (countOpenScopes(outer) >= MAX_DEPTH) {
    throw illegal(
      options,
      `More than ${MAX_DEPTH} scopes would be open inside one another. Look for a recursion.`,
    );
  }

  const roles = ROLES[propagation];
  // Only the modes that ignore the transaction around them can run where it has ended.
  const dependsOnOuter = roles.inside !== roles.outside;
  const active = dependsOnOuter ? activeTransactionIn(outer, adapter) : undefined;
  if (dependsOnOuter && !active && adapter.covers && memberHasTransaction(outer, adapter)) {
    throw illegal(
      options,
      `A ${adapter.name} scope cannot join a transaction of one of its members. Open the outer scope with ` +
        "this manager too, or use 'REQUIRES_NEW'.",
    );
  }
  const role = active ? roles.inside : roles.outside;
  if (role === 'refused') {
    throw illegal(
      options,
      active
        ? "A scope with propagation 'NEVER' was opened inside a transaction. Move it out, or use 'NOT_SUPPORTED'."
        : "A scope with propagation 'MANDATORY' was opened with no transaction. Call it under transactional().",
    );
  }

  const router = routerOf(adapter);
  if (router) outer = router.enter(outer, dependsOnOuter, name);
  if (active) return openInside(request, outer, role, active);

  const checking = dependsOnOuter ? router?.checkOutsideMembers(outer, name) : undefined;
  // The scope may yet be refused for another reason, and then nobody waits for this.
  checking?.catch(noop);
  checkIsolation(adapter, options);
  const scope =
    role === 'none'
      ? new Scope({ role, adapter, options, supervisor, outer })
      : openOwner(request, outer, attempt, router);
  if (checking) afterLookup(scope, checking);
  return scope;
}

function openInside(request: ScopeRequest, outer: Context, role: Role, active: ActiveTransaction): Scope {
  const { adapter, supervisor } = request;
  const { transaction } = active.unit;
  const { lookup } = transaction.session;
  const options = optionsForJoining(request, transaction);
  if (!lookup) checkJoin(transaction, role, options);
  const open = (unit: AtomicUnit): Scope =>
    new Scope({ role, adapter, options, supervisor, outer, parent: active.scope, unit });
  let scope: Scope;
  if (role !== 'nested') scope = open(active.unit);
  else if (active.scope.hooks.participants.length > 0 && !request.isNeverCurrent)
    scope = openAfterFlush(active, outer, open);
  else scope = open(new Savepoint(active.unit, active.queue));
  if (lookup) {
    afterLookup(scope, lookup, () => {
      checkJoin(transaction, role, options);
      if (options.isolation) confirmIsolation(scope, transaction, options.isolation);
    });
  } else if (options.isolation) {
    confirmIsolation(scope, transaction, options.isolation);
  }
  return scope;
}

function openOwner(
  request: ScopeRequest,
  outer: Context,
  attempt: number,
  router: Router | undefined,
): Scope {
  const { adapter, supervisor, options } = request;
  const { isolation, readOnly, name } = options;
  const definition = { isolation, readOnly, name };
  const setup = { adapter, name, supervisor, enclosing: enclosingSessions(outer) };
  const routed = router?.openSession(setup, outer, definition);
  const session = routed ?? new Session(setup);
  try {
    if (routed) checkIsolation(routed.adapter, options);
  } catch (error) {
    void session.close();
    throw error;
  }
  const unit = new PhysicalTransaction(session, definition, attempt);
  const scope = new Scope({
    role: 'owner',
    adapter,
    options: optionsForOwning(session.adapter, options),
    supervisor,
    outer,
    unit,
  });
  session.listen(
    (error) => scope.abort(error),
    () => scope.abort(unit.endedError()),
  );
  if (request.onBegin) unit.firstWork = new BeginHook(request.onBegin, scope, unit);
  // The after-hooks run when the session has closed.
  if (routed) void scope.ended.then(routed.holdMember());
  if (!session.lookup) {
    announce(request, scope, session, attempt);
    return scope;
  }
  afterLookup(scope, session.lookup, () => {
    checkIsolation(session.adapter, options);
    if (options.timeout === undefined) scope.limits.startTimeout(session.adapter.defaultTimeout || Infinity);
    announce(request, scope, session, attempt);
  });
  return scope;
}

function announce(
  { options, callSite }: ScopeRequest,
  scope: Scope,
  session: Session,
  attempt: number,
): void {
  announceBegin(session.adapter, scope);
  if (hasListeners()) session.observe(new Observation(session.adapter.name, options, attempt), callSite);
}

function optionsForOwning({ defaultTimeout }: TransactionAdapter, options: ResolvedOptions): ResolvedOptions {
  return defaultTimeout && options.timeout === undefined ? { ...options, timeout: defaultTimeout } : options;
}

/**
 * A scope that joins a transaction of its own manager uses only the timeout and isolation that it set itself.
 * The transaction's owner has applied the manager's defaults already, or overridden them.
 */
function optionsForJoining(
  { supervisor, options, own }: ScopeRequest,
  { session }: PhysicalTransaction,
): ResolvedOptions {
  if (session.supervisor !== supervisor) return options;
  return { ...options, timeout: own.timeout, isolation: own.isolation };
}

function checkIsolation(adapter: TransactionAdapter, { isolation, name }: ResolvedOptions): void {
  if (!isolation || adapter.isolationLevels.includes(isolation)) return;
  throw new UnsupportedTransactionOptionError(
    `${adapter.name} has no isolation level '${isolation}'. Leave the option out` +
      adapter.isolationLevels.map((level) => `, or use '${level}'`).join('') +
      '.',
    { transactionName: name },
  );
}

function checkJoin({ session, definition }: PhysicalTransaction, role: Role, options: ResolvedOptions): void {
  const { adapter } = session;
  if (role === 'nested' && !adapter.supportsSavepoints) {
    throw new UnsupportedTransactionOptionError(
      `${adapter.name} has no savepoints, which 'NESTED' needs inside a transaction. Use 'REQUIRED' or 'REQUIRES_NEW'.`,
      { transactionName: options.name },
    );
  }
  if (!options.isolation) return;
  checkIsolation(adapter, options);
  const actual = definition.isolation ?? adapter.defaultIsolation;
  requireIsolation(actual, options.isolation, options.name);
}

function illegal({ name }: ResolvedOptions, message: string): Error {
  return new IllegalTransactionStateError(message, { transactionName: name });
}
