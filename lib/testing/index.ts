export { type ConformanceCase, conformanceSuite } from './conformance/conformance-suite';
export type { ConformanceSubject } from './conformance/subject';
export { RecordingAdapter, type RecordingAdapterOptions } from './recording/recording-adapter';
export type { RecordedCommand } from './recording/recording-connection';
export { TestTransaction, type TestTransactionOptions } from './test-transaction/test-transaction';
