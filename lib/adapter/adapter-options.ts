import { aBoolean, aTimeout, type Checks } from '../options/checks';
import type { AdapterOptions } from './adapter';

const DEFAULT_ACQUIRE_TIMEOUT = 30_000;

export const ADAPTER_CHECKS: Checks<AdapterOptions> = {
  acquireTimeout: aTimeout,
  requireTransaction: aBoolean,
};

export function acquireTimeoutOf(adapter: AdapterOptions): number {
  return adapter.acquireTimeout ?? DEFAULT_ACQUIRE_TIMEOUT;
}
