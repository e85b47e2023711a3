export { type ConformanceCase, conformanceSuite } from './conformance/conformance-suite';
export type { ConformanceSubject } from './conformance/subject';
