/** A separate copy of RxJS, as an app with two versions in its tree has. */
// eslint-disable-next-line @typescript-eslint/no-require-imports
export const secondRxjs: typeof import('rxjs') = require('../../node_modules/rxjs/dist/bundles/rxjs.umd.js');
