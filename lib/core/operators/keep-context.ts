import { identity, type MonoTypeOperatorFunction } from 'rxjs';
import { switchContext } from './switch-context';

/**
 * Pins everything upstream to the context in which it is subscribed, whoever makes it emit.
 * Put it before `share()`, and last in a chain with a hot source that you subscribe to by hand.
 */
export function keepContext<T>(): MonoTypeOperatorFunction<T> {
  return switchContext(identity);
}
