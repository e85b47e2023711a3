/** Time zones, as Sequelize and mysql2 spell them. */

const OFFSET = /^([+-])(\d\d):(\d\d)$/;

/** Returns a function that gives the session's zone. For a named zone, Sequelize takes its offset of the moment. */
export function sessionZoneOf(timeZone: string): () => string {
  if (!timeZone.includes('/')) return () => timeZone;
  const format = new Intl.DateTimeFormat('en', { timeZone, timeZoneName: 'longOffset' });
  return () => /[+-]\d\d:\d\d/.exec(format.format())?.[0] ?? '+00:00';
}

/** The zone in which mysql2 reads and writes dates when it is given `timezone`. It takes a name for UTC. */
export function driverZoneOf(timezone: unknown): string {
  return timezone === 'local' || (typeof timezone === 'string' && OFFSET.test(timezone)) ? timezone : 'Z';
}

/** mysql2 writes a bound date in its pool's zone. This gives the value that it writes as `date` would be in `zone`. */
export function asIfIn(zone: string, poolZone: string, date: Date): Date | string {
  const clock = date.getTime() + offsetAt(zone, date);
  const shifted = new Date(clock - offsetAt(poolZone, new Date(clock - offsetAt(poolZone, date))));
  const isExact = Number.isNaN(clock) || shifted.getTime() + offsetAt(poolZone, shifted) === clock;
  // A local clock skips an hour in spring, and no date stands for a time in that hour.
  return isExact ? shifted : new Date(clock).toISOString().slice(0, -1).replace('T', ' ');
}

/** In ms. */
function offsetAt(zone: string, date: Date): number {
  if (zone === 'local') {
    const clock = new Date(0);
    clock.setUTCFullYear(date.getFullYear(), date.getMonth(), date.getDate());
    clock.setUTCHours(date.getHours(), date.getMinutes(), date.getSeconds(), date.getMilliseconds());
    return clock.getTime() - date.getTime();
  }
  const [, sign, hours = 0, minutes = 0] = OFFSET.exec(zone) ?? [];
  return (sign === '-' ? -60_000 : 60_000) * (Number(hours) * 60 + Number(minutes));
}
