export { adapterOf } from './adapter-of';
export { joinTypeOrm } from './join-typeorm';
