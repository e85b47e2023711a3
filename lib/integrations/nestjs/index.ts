export { RouteTransaction } from './route-transaction';
export { TransactionInterceptor } from './transaction-interceptor';
export {
  TransactionModule,
  type TransactionModuleAsyncOptions,
  type TransactionModuleOptions,
} from './transaction-module';
export {
  TransactionalEventListener,
  type TransactionalEventListenerOptions,
} from './transactional-event-listener';
