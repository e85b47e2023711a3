import { require } from 'tsx/cjs/api';

// These would point the load at a server that is somebody else's, and set up differently.
for (const variable of ['DATABASE_URL', 'MYSQL_URL', 'MONGODB_URL']) delete process.env[variable];

/** One of the throwaway servers' modules, which are in TypeScript. */
export const throwaway = (name) => require(`../../../throwaway-servers/${name}.ts`, import.meta.url);
