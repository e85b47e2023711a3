export { joinMikroOrm } from './join-mikro-orm';
