import { Runnable } from 'mocha';

/** Under `npm run test:quick`, a spec is skipped as soon as it reaches for a server. */
export const isWithoutServers = process.env.npm_lifecycle_event === 'test:quick';

let current: Runnable | undefined;
let wasSkipped = false;

if (isWithoutServers) {
  // A fixture has no other way to learn which spec or hook has called it.
  const { run } = Runnable.prototype;
  Runnable.prototype.run = function (done) {
    const isCleanUp = this.title.startsWith('"after ');
    // A group's own clean-up would look for what was never made.
    if (isCleanUp && wasSkipped && !this.parent.root) return done();
    current = isCleanUp ? undefined : (this as Runnable);
    if (!isCleanUp) wasSkipped = false;
    run.call(this, done);
  };
}

/** Called by all that leads to PostgreSQL. The groups that name another server are left out whole. */
export function needServer() {
  if (!current) return;
  wasSkipped = true;
  current.skip();
}
