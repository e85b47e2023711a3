export { joinSequelize } from './join-sequelize';
