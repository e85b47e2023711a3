export { joinKysely } from './join-kysely';
