export type {
  AdapterConnection,
  AdapterOptions,
  CommitReply,
  ConnectionHost,
  TransactionAdapter,
  TransactionDefinition,
  TransactionTrouble,
} from './adapter/adapter';
export type { ErrorHandler, ErrorOrigin } from './connection/supervisor';
export {
  type ManagerSource,
  Transactional,
  type TransactionalDecorator,
} from './decorator/transactional-decorator';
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
} from './errors';
export type { TransactionEndMessage, TransactionInfo, TransactionStartMessage } from './events/messages';
export {
  type LongTransactionOptions,
  type LongTransactionReport,
  reportLongTransactions,
} from './events/report-long-transactions';
export { currentTransaction } from './manager/current-transaction';
export { type ManagerOptions, ReactiveTransactionManager } from './manager/reactive-transaction-manager';
export { keepContext } from './operators/keep-context';
export { transactional } from './operators/transactional';
export { within } from './operators/within';
export type {
  ErrorMatcher,
  Isolation,
  ManualTransactionOptions,
  Propagation,
  RetryOptions,
  TransactionOptions,
} from './options/options';
export { RoutingAdapter } from './routing/routing-adapter';
export { UnknownRoutingKeyError } from './routing/routing-errors';
export type { RoutingOptions, RoutingTarget } from './routing/routing-options';
export { statement } from './statement/statement';
export type { Transaction } from './transaction/transaction';
export type { Outcome } from './transaction/unit';
