export type { BranchInfo, RecoveryFailure, RecoveryReport } from './recovery-report';
export type { SetupReport } from './setup';
export { XaAdapter } from './xa-adapter';
export { BranchInDoubtError, HeuristicOutcomeError, XaConfigurationError } from './xa-errors';
export type { KeepRecoveringOptions, RecoverOptions, XaOptions } from './xa-options';
