export { joinKnex } from './join-knex';
