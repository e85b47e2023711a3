import { describeBehaviour } from '../orm/behaviour';
import { subject } from './subject';

describeBehaviour(subject);
