export type { InDoubtBranch } from './in-doubt';
export type { ForgetOptions, InDoubtOptions, RecoverOptions, ResolveOptions } from './operator-options';
export type { BranchInfo, RecoveryFailure, RecoveryReport } from './recovery-report';
export type { SetupReport } from './setup';
export { XaAdapter } from './xa-adapter';
export { BranchInDoubtError, HeuristicOutcomeError, XaConfigurationError } from './xa-errors';
export type { KeepRecoveringOptions, XaOptions } from './xa-options';
