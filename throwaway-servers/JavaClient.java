import com.fasterxml.jackson.core.json.JsonWriteFeature;
import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.json.JsonMapper;
import java.io.*;
import java.nio.charset.StandardCharsets;
import java.util.*;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.atomic.AtomicInteger;
import javax.jms.*;
import javax.jms.Message;
import javax.transaction.xa.*;
import org.apache.activemq.*;
import org.apache.activemq.command.ActiveMQDestination;
import org.apache.activemq.command.ActiveMQMessage;

/** ActiveMQ's own client. It takes one request and gives one answer per line of JSON, as java-client.ts describes. */
public class JavaClient {
  private static final ObjectMapper JSON = JsonMapper.builder().enable(JsonWriteFeature.ESCAPE_NON_ASCII).build();

  public static void main(String[] args) throws Exception {
    BufferedReader input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    for (String line; (line = input.readLine()) != null; ) {
      JsonNode request = JSON.readTree(line);
      new Thread(() -> answer(args[0], request)).start();
    }
    Runtime.getRuntime().halt(0);
  }

  private static void answer(String url, JsonNode request) {
    Map<String, Object> answer = new HashMap<>(Map.of("id", request.get("id")));
    // Each request has its own connections, so that a restart of the broker between two does no harm.
    try (Connections connections = new Connections(url)) {
      answer.put("result", carryOut(request, connections));
    } catch (Exception error) {
      answer.put("error", error.toString());
    }
    try {
      System.out.println(JSON.writeValueAsString(answer));
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }

  private static Object carryOut(JsonNode request, Connections connections) throws Exception {
    return switch (request.get("verb").asText()) {
      case "send" -> send(request, connections);
      case "receive" -> receive(request, connections);
      case "drain" -> drain(request, connections);
      case "forward" -> forward(request, connections);
      default -> prepared(connections);
    };
  }

  private static Object send(JsonNode request, Connections connections) throws Exception {
    Session session = connections.open(0).createSession(true, Session.SESSION_TRANSACTED);
    MessageProducer producer = session.createProducer(destination(request.get("to")));
    List<String> ids = new ArrayList<>();
    for (JsonNode given : request.get("messages")) {
      ((ActiveMQSession) session).getConnection().setUseCompression(given.path("compressed").asBoolean());
      ActiveMQMessage message = (ActiveMQMessage) body(session, given);
      if (given.has("correlationId")) message.setJMSCorrelationID(given.get("correlationId").asText());
      if (given.has("replyTo")) message.setJMSReplyTo(destination(given.get("replyTo")));
      for (var each = given.path("properties").fields(); each.hasNext(); ) {
        var property = each.next();
        message.setObjectProperty(property.getKey(), value(property.getValue()));
      }
      int mode = given.path("persistent").asBoolean(true) ? DeliveryMode.PERSISTENT : DeliveryMode.NON_PERSISTENT;
      producer.send(message, mode, given.path("priority").asInt(4), given.path("timeToLive").asLong());
      ids.add(message.getJMSMessageID());
      if (ids.size() % 1000 == 0) session.commit();
    }
    session.commit();
    return ids;
  }

  private static Message body(Session session, JsonNode given) throws Exception {
    String text = given.path("text").textValue();
    switch (given.path("kind").asText(given.has("bytes") ? "bytes" : "text")) {
      case "text":
        return session.createTextMessage(text);
      case "bytes":
        BytesMessage bytes = session.createBytesMessage();
        bytes.writeBytes(HexFormat.of().parseHex(given.get("bytes").asText()));
        return bytes;
      case "object":
        return session.createObjectMessage(text);
      case "map":
        MapMessage map = session.createMapMessage();
        map.setString("text", text);
        return map;
      case "stream":
        StreamMessage stream = session.createStreamMessage();
        stream.writeString(text);
        return stream;
      default:
        return session.createMessage();
    }
  }

  private static Object value(JsonNode typed) {
    String text = typed.get(1).asText();
    return switch (typed.get(0).asText()) {
      case "Boolean" -> Boolean.valueOf(text);
      case "Byte" -> Byte.valueOf(text);
      case "Short" -> Short.valueOf(text);
      case "Integer" -> Integer.valueOf(text);
      case "Long" -> Long.valueOf(text);
      case "Float" -> Float.valueOf(text);
      case "Double" -> Double.valueOf(text);
      case "Character" -> text.charAt(0);
      case "List" -> List.of(text);
      case "Map" -> Map.of("text", text);
      case "null" -> null;
      default -> text;
    };
  }

  private static Object receive(JsonNode request, Connections connections) throws Exception {
    Session session = connections.open(0).createSession(false, Session.AUTO_ACKNOWLEDGE);
    String selector = request.path("selector").textValue();
    return describe(session.createConsumer(destination(request.get("from")), selector).receive());
  }

  /** Markers show where the queue ends, which no length of waiting could. Each delivery mode has its own order. */
  private static Object drain(JsonNode request, Connections connections) throws Exception {
    Session session = connections.open(1000).createSession(true, Session.SESSION_TRANSACTED);
    Destination queue = destination(request.get("from"));
    Set<String> markers = new HashSet<>();
    for (int mode : List.of(DeliveryMode.PERSISTENT, DeliveryMode.NON_PERSISTENT)) {
      Message marker = session.createMessage();
      session.createProducer(queue).send(marker, mode, Message.DEFAULT_PRIORITY, 0);
      markers.add(marker.getJMSMessageID());
    }
    session.commit();
    MessageConsumer consumer = session.createConsumer(queue);
    List<Object> messages = new ArrayList<>();
    while (!markers.isEmpty()) {
      Message next = consumer.receive();
      if (markers.remove(next.getJMSMessageID())) continue;
      messages.add(describe(next));
      if (messages.size() % 100 == 0) session.commit();
    }
    session.commit();
    return messages;
  }

  private static Object describe(Message received) throws Exception {
    ActiveMQMessage message = (ActiveMQMessage) received;
    Map<String, Object> seen = new HashMap<>();
    seen.put("kind", message.getClass().getSimpleName().replaceAll("ActiveMQ|Message", "").toLowerCase());
    if (message instanceof TextMessage text) seen.put("text", text.getText());
    if (message instanceof ObjectMessage object) seen.put("text", object.getObject());
    if (message instanceof MapMessage map) seen.put("text", map.getString("text"));
    if (message instanceof StreamMessage stream) seen.put("text", stream.readString());
    if (message instanceof BytesMessage bytes) {
      byte[] body = new byte[(int) bytes.getBodyLength()];
      bytes.readBytes(body);
      seen.put("bytes", HexFormat.of().formatHex(body));
    }
    Map<String, Object> properties = new HashMap<>();
    for (String name : message.getProperties().keySet()) {
      Object value = message.getObjectProperty(name);
      properties.put(name, List.of(value == null ? "null" : value.getClass().getSimpleName(), String.valueOf(value)));
    }
    seen.put("properties", properties);
    seen.put("id", message.getJMSMessageID());
    seen.put("correlationId", message.getJMSCorrelationID());
    seen.put("replyTo", message.getReplyTo() == null ? null : message.getReplyTo().getQualifiedName());
    seen.put("group", message.getGroupID());
    seen.put("priority", message.getJMSPriority());
    seen.put("persistent", message.isPersistent());
    seen.put("timestamp", message.getJMSTimestamp());
    seen.put("expiration", message.getJMSExpiration());
    return seen;
  }

  private static Object forward(JsonNode request, Connections connections) throws Exception {
    int count = request.get("count").asInt();
    AtomicInteger commits = new AtomicInteger();
    CountDownLatch done = new CountDownLatch(1);
    long[] times = new long[2];
    Exception[] failure = new Exception[1];
    for (int i = 0; i < request.get("consumers").asInt(); i++) {
      Connection connection = connections.open(request.get("prefetch").asInt());
      Session session = connection.createSession(true, Session.SESSION_TRANSACTED);
      MessageProducer producer = session.createProducer(destination(request.get("to")));
      MessageListener listener =
          message -> {
            try {
              producer.send(session.createTextMessage(((TextMessage) message).getText()));
              session.commit();
              int committed = commits.incrementAndGet();
              if (committed == request.get("untimed").asInt()) times[0] = System.nanoTime();
              if (committed < count) return;
              times[1] = System.nanoTime();
            } catch (JMSException error) {
              failure[0] = error;
            }
            done.countDown();
          };
      session.createConsumer(destination(request.get("from"))).setMessageListener(listener);
    }
    done.await();
    if (failure[0] != null) throw failure[0];
    return (times[1] - times[0]) / 1e6;
  }

  private static Object prepared(Connections connections) throws Exception {
    XAResource resource = new TransactionContext((ActiveMQConnection) connections.open(0));
    return Arrays.stream(resource.recover(XAResource.TMSTARTRSCAN))
        .map(xid -> new String(xid.getGlobalTransactionId(), StandardCharsets.ISO_8859_1))
        .toList();
  }

  private static Destination destination(JsonNode name) {
    return ActiveMQDestination.createDestination(name.asText(), ActiveMQDestination.QUEUE_TYPE);
  }

  private static class Connections implements AutoCloseable {
    private final String url;
    private final List<Connection> opened = new ArrayList<>();

    Connections(String url) {
      this.url = url;
    }

    Connection open(int prefetch) throws JMSException {
      ActiveMQConnectionFactory factory = new ActiveMQConnectionFactory(url);
      factory.getPrefetchPolicy().setQueuePrefetch(prefetch);
      // A witness must see a message however often it has been delivered before.
      factory.getRedeliveryPolicy().setMaximumRedeliveries(-1);
      Connection connection = factory.createConnection();
      opened.add(connection);
      connection.start();
      return connection;
    }

    public void close() throws JMSException {
      for (Connection connection : opened) connection.close();
    }
  }
}
