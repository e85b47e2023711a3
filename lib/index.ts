export type {
  AdapterConnection,
  AdapterOptions,
  CommitReply,
  ConnectionHost,
  TransactionAdapter,
  TransactionDefinition,
  TransactionTrouble,
} from './core/adapter/adapter';
export type {
  BranchDemarcation,
  BranchOrigin,
  BranchTakeover,
  Decision,
  FinishReply,
  PrepareReply,
  TwoPhaseAdapter,
  TwoPhaseConnection,
  TwoPhaseParticipant,
  Xid,
} from './core/adapter/two-phase';
export type { DatabaseErrorKind, ErrorClassification } from './core/classification/classification';
export { classifyError } from './core/classification/classify-error';
export type { ErrorHandler, ErrorOrigin } from './core/connection/supervisor';
export type { ManagerSource } from './core/decorator/scope-wrapper';
export { Transactional, type TransactionalDecorator } from './core/decorator/transactional-decorator';
export { withTransactions } from './core/decorator/with-transactions';
export {
  BufferLimitError,
  CannotCreateTransactionError,
  CommitOutcomeUnknownError,
  IllegalTransactionStateError,
  ImplicitCommitError,
  PoolDeadlockError,
  TransactionClosedError,
  TransactionError,
  TransactionTimeoutError,
  UnexpectedRollbackError,
  UnsupportedTransactionOptionError,
} from './core/errors';
export type { TransactionEndMessage, TransactionInfo, TransactionStartMessage } from './core/events/messages';
export {
  type LongTransactionOptions,
  type LongTransactionReport,
  reportLongTransactions,
} from './core/events/report-long-transactions';
export type { BatchResults } from './core/manager/batch';
export { currentTransaction } from './core/manager/current-transaction';
export type { OpenTransaction } from './core/manager/open-transactions';
export { type ManagerOptions, ReactiveTransactionManager } from './core/manager/reactive-transaction-manager';
export { TransactionLocal } from './core/manager/transaction-local';
export { keepContext } from './core/operators/keep-context';
export { transactional } from './core/operators/transactional';
export { whenCommitted, whenRolledBack } from './core/operators/when-ended';
export { within } from './core/operators/within';
export type {
  ErrorMatcher,
  Isolation,
  ManualTransactionOptions,
  Propagation,
  RetryOptions,
  TransactionOptions,
} from './core/options/options';
export { RoutingAdapter } from './distributed/routing/routing-adapter';
export { UnknownRoutingKeyError } from './distributed/routing/routing-errors';
export type { RoutingOptions, RoutingTarget } from './distributed/routing/routing-options';
export { batchIndexOf } from './core/statement/batch-index';
export { statement } from './core/statement/statement';
export type { Transaction } from './core/transaction/transaction';
export type { Outcome } from './core/transaction/scope-result';
