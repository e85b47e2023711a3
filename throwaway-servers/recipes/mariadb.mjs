/** It uses the binaries that are installed, and none of the machine's configuration or data. */
import { filesIn, launchOf } from './mysql.mjs';

export function prepare({ settings: [mariadbd, installDb, ...settings], run, ...place }) {
  run(installDb, [...filesIn(place.home), '--skip-test-db', '--skip-name-resolve']);
  return launchOf(mariadbd, place, settings);
}
