import { IllegalTransactionStateError } from '../../core/errors';
import type { Entity } from './orm-types';

const LOAD_INSIDE = 'Load the entity inside the transaction that changes it.';

function aboutEntity({ __helper }: Entity, what: string): Error {
  return new IllegalTransactionStateError(`An entity of ${__helper.__meta.className} ${what} ${LOAD_INSIDE}`);
}

export function changedBesideOthers(entity: Entity): Error {
  return aboutEntity(
    entity,
    'was loaded outside a transaction, and changed while several were open. There is no telling which of them changed it.',
  );
}

export function changedTwice(entity: Entity): Error {
  return aboutEntity(
    entity,
    'was loaded outside this transaction and changed in it, but the transaction has another value for the same ' +
      'column, which would be overwritten.',
  );
}

export function changeNotRepeated(entity: Entity): Error {
  return aboutEntity(
    entity,
    'had changes that were dropped with the last attempt, and this attempt has not made the same ones.',
  );
}

export function changeMayBeRepeated(entity: Entity): Error {
  return aboutEntity(
    entity,
    'has changes that an earlier attempt may have made too, and its rollback could not undo them.',
  );
}

export function changedBeforeSavepoint(): Error {
  return new IllegalTransactionStateError(
    "A @Transactional method with propagation 'NESTED' changed an entity before its savepoint could begin. Make " +
      'the method async, or put its body in defer().',
  );
}

export function forkedBeforeJoining(): Error {
  return new IllegalTransactionStateError(
    'An EntityManager that was forked before joinMikroOrm() was used in a transaction, which would not flush it. ' +
      'Call joinMikroOrm() right after MikroORM.init().',
  );
}

export function notBegun(method: string): Error {
  return new IllegalTransactionStateError(
    `em.${method}() was called with no em.begin(), in a transaction that ends with its scope. Throw, or call ` +
      'setRollbackOnly(), to roll it back.',
  );
}

export function hasSessionContext(): Error {
  return new IllegalTransactionStateError(
    "MikroORM's session context cannot be applied to a transaction that it shares. Call set_config(…, true) at " +
      'the start of the transaction instead.',
  );
}

export function unitOfWorkInOnBegin(): Error {
  return new IllegalTransactionStateError(
    "onBegin used MikroORM's unit of work, whose changes wait for onBegin. In place of persist(), remove(), " +
      'flush() or a nested transaction, use em.insert(), em.nativeUpdate() or em.execute() there.',
  );
}
