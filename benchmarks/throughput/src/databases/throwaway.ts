import { require } from 'tsx/cjs/api';

// These would point the load at a server that is somebody else's, and set up differently.
for (const variable of ['DATABASE_URL', 'MYSQL_URL', 'MONGODB_URL']) delete process.env[variable];

interface Modules {
  mongodb: typeof import('../../../../throwaway-servers/mongodb.js');
  mysql: typeof import('../../../../throwaway-servers/mysql.js');
  postgres: typeof import('../../../../throwaway-servers/postgres.js');
}

/** One of the throwaway servers' modules, which are not compiled with this benchmark. */
export const throwaway = <Name extends keyof Modules>(name: Name): Modules[Name] =>
  require(`../../../../throwaway-servers/${name}.ts`, import.meta.url);
