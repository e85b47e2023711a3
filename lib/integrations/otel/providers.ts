import type { MeterProvider, TracerProvider } from '@opentelemetry/api';
import { type Check, satisfying } from '../../core/options/checks';

/** The name under which the library asks a provider for its tracer or meter. */
export const SCOPE = 'rxjs-transactional';

export const aTracerProvider: Check<TracerProvider> = having('getTracer', 'a TracerProvider');
export const aMeterProvider: Check<MeterProvider> = having('getMeter', 'a MeterProvider');

export function having<T>(method: string, expected: string): Check<T> {
  return satisfying(
    expected,
    (value) => typeof (value as Record<string, unknown> | null | undefined)?.[method] === 'function',
  );
}
