import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { serverUrl } from '../../support/server';

/** Runs a file in a process of its own, against the specs' server. Rejects unless it exits well by itself. */
export const runScript = (file: string) =>
  promisify(execFile)(process.execPath, ['--require', 'tsx/cjs', file], {
    env: { ...process.env, DATABASE_URL: serverUrl() },
    timeout: 14_000,
  });
