import java.io.File;
import java.util.List;
import java.util.Scanner;
import org.apache.activemq.broker.BrokerPlugin;
import org.apache.activemq.broker.BrokerService;
import org.apache.activemq.filter.DestinationMapEntry;
import org.apache.activemq.security.AuthenticationUser;
import org.apache.activemq.security.AuthorizationEntry;
import org.apache.activemq.security.AuthorizationPlugin;
import org.apache.activemq.security.DefaultAuthorizationMap;
import org.apache.activemq.security.SimpleAuthenticationPlugin;

/** ActiveMQ with its default store and policies. The arguments are the address and, for a login, the password. */
public class ThrowawayBroker {
  /** While this file exists, the next start rebuilds the index from the journal. */
  private static final File REBUILD = new File("rebuild");

  public static void main(String[] args) throws Exception {
    if (REBUILD.delete()) new File("data/localhost/KahaDB/db.data").delete();
    BrokerService broker = new BrokerService();
    broker.setUseJmx(false);
    broker.setUseShutdownHook(false);
    broker.setDataDirectoryFile(new File("data"));
    broker.addConnector(args[0]);
    if (args.length > 1) {
      broker.setPlugins(login(args[1]));
      // This one also stands for a broker that commits what is left of a transaction after a refusal.
      broker.setRollbackOnlyOnAsyncException(false);
    }
    try {
      broker.start();
    } catch (Exception error) {
      error.printStackTrace();
      Runtime.getRuntime().halt(1);
    }
    System.out.println("throwaway broker ready");
    // There is one order. The end of the input means that the keeper is gone.
    for (Scanner orders = new Scanner(System.in); orders.hasNextLine(); orders.nextLine()) {
      REBUILD.createNewFile();
      System.out.println("throwaway broker ready");
    }
    Runtime.getRuntime().halt(1);
  }

  /** "throwaway" may do anything. "guest" may read any queue, and write to those under "open." alone. */
  @SuppressWarnings("rawtypes")
  private static BrokerPlugin[] login(String password) throws Exception {
    List<AuthenticationUser> users =
        List.of(
            new AuthenticationUser("throwaway", password, "owners,all"),
            new AuthenticationUser("guest", password, "all"));
    AuthorizationEntry queues = entry("owners");
    queues.setQueue(">");
    AuthorizationEntry openQueues = entry("all");
    openQueues.setQueue("open.>");
    AuthorizationEntry topics = entry("all");
    topics.setTopic(">");
    List<DestinationMapEntry> entries = List.of(queues, openQueues, topics);
    return new BrokerPlugin[] {
      new SimpleAuthenticationPlugin(users), new AuthorizationPlugin(new DefaultAuthorizationMap(entries))
    };
  }

  private static AuthorizationEntry entry(String writers) throws Exception {
    AuthorizationEntry entry = new AuthorizationEntry();
    entry.setRead("all");
    entry.setAdmin("all");
    entry.setWrite(writers);
    return entry;
  }
}
