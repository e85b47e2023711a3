import { identity, type MonoTypeOperatorFunction } from 'rxjs';
import { switchContext } from './switch-context';

/**
 * Keeps everything upstream in the context in which it is subscribed, whichever code makes it emit. Put it
 * before `share()`. In a chain that has a hot source and that you subscribe to by hand, put it last.
 */
export function keepContext<T>(): MonoTypeOperatorFunction<T> {
  return switchContext(identity);
}
