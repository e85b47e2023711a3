import type { TransactionEndMessage } from './messages';

/** OpenTelemetry's word for a value that has no name of its own. */
export const OTHER = '_OTHER';

const IDENTIFIER = /^[\w$.-]{1,64}$/;

/**
 * The parts of an error that are safe to publish: its type and code, if they look like names and not like
 * data.
 */
export function kindOf(error: unknown): TransactionEndMessage['error'] {
  try {
    if (typeof error === 'object' && error !== null) return Object.freeze(read(error));
  } catch {
    // Anything can be thrown, also an object whose getters throw.
  }
  return Object.freeze({ type: OTHER, code: undefined });
}

function read(error: object): { type: string; code: string | undefined } {
  // A DOMException's name says more than its class or its numeric code.
  if (error instanceof DOMException) return { type: identifier(error.name) ?? OTHER, code: undefined };
  const { name, code, constructor } = error as { name?: unknown; code?: unknown; constructor?: () => void };
  // pg names its errors 'error', many subclasses set no name, and a plain object's name could be anybody's.
  const isNamed = typeof name === 'string' && /.(Error|Exception)$/.test(name);
  return { type: identifier(isNamed ? name : constructor?.name) ?? OTHER, code: identifier(code) };
}

function identifier(value: unknown): string | undefined {
  const text = typeof value === 'number' ? String(value) : value;
  return typeof text === 'string' && IDENTIFIER.test(text) ? text : undefined;
}
