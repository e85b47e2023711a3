export { type InstrumentationOptions, instrumentTransactions } from './instrument-transactions';
