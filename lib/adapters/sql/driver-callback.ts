/** A callback that a user passes to a driver's method. */
export type DriverCallback = (...values: unknown[]) => void;

/** The callback among the arguments of a driver's method, which can come at more than one position. */
export function callbackIn(args: readonly unknown[]): DriverCallback | undefined {
  return args.find((arg): arg is DriverCallback => typeof arg === 'function');
}
