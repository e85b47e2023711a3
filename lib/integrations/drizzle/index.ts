export { joinDrizzle } from './join-drizzle';
