/** Loaded into mocha by `run-specs.mjs`. It writes a line of JSON for each failure, whatever the reporter. */
const fs = require('node:fs');
const { Runner } = require('mocha');

const { emit } = Runner.prototype;

Runner.prototype.emit = function (event, ...args) {
  if (event === 'fail') {
    const [runnable, error] = args;
    // A failure outside a spec's own file, as in the leak check, ends the run.
    const file = runnable.parent?.root === false ? runnable.file : undefined;
    const failure = { file, title: runnable.fullTitle(), error: String(error?.stack ?? error) };
    fs.appendFileSync(process.env.SPEC_FAILURES, `${JSON.stringify(failure)}\n`);
  }
  return emit.call(this, event, ...args);
};
