export { joinPrisma } from './join-prisma';
